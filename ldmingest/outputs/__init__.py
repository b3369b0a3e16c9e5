"""Where finished work is announced: commands, S3, SNS and MQTT. All are fed from the ledger's outbox."""
