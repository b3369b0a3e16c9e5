"""Makes signals wait while the process has no handlers for them. It imports little, so that it can come first."""

import signal

#: LDM's tools send these to their programs, and each would end a process that has no handler.
LDM_SIGNALS = {signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2}
_ALL = LDM_SIGNALS | {signal.SIGTERM, signal.SIGINT}


def hold_ldm_signals() -> None:
    """Start no thread until they are released: it would keep them held, and so would the programs that it starts."""
    signal.pthread_sigmask(signal.SIG_BLOCK, LDM_SIGNALS)


def ignore_ldm_signals() -> None:
    """A handler, unlike SIG_IGN, is not passed on to our children."""
    for number in LDM_SIGNALS:
        signal.signal(number, lambda *_: None)


def hold_signals() -> None:
    """From now on they wait for the next life. One that reaches another thread is passed on to this one."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _ALL)
    for held in _ALL:
        signal.signal(held, lambda number, _frame: signal.raise_signal(number))


def release_signals() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _ALL)


def end_at_signals() -> None:
    """SIGTERM and Ctrl-C raise KeyboardInterrupt, so that a command can tidy up."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.default_int_handler)
