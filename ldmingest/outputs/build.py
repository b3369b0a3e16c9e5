"""Makes the outputs that a configuration names."""

from collections import Counter
from importlib.util import find_spec

from ..config.settings import Config
from ..errors import ConfigError
from .aws import S3Output, SnsOutput
from .base import Output
from .command import CommandOutput
from .mqtt import MqttOutput

_NEEDS = {"s3": ("boto3", "aws"), "sns": ("boto3", "aws"), "mqtt": ("paho", "mqtt")}


def build_outputs(config: Config) -> list[Output]:
    for section, (module, extra) in _NEEDS.items():
        if getattr(config, section) and find_spec(module) is None:
            raise ConfigError(
                f"[[{section}]] needs the {extra} extra; in ldmingest's source folder run: pip install '.[{extra}]'"
            )
    uploads = [S3Output(settings) for settings in config.s3]
    outputs: list[Output] = [
        *map(CommandOutput, config.command),
        *uploads,
        *(SnsOutput(settings, uploads) for settings in config.sns),
        *map(MqttOutput, config.mqtt),
    ]
    seen: Counter[str] = Counter()
    for output in outputs:
        seen.update([output.label, output.name])
        output.label += f"#{seen[output.label]}" if seen[output.label] > 1 else ""
        output.name += f"#{seen[output.name]}" if seen[output.name] > 1 else ""
    return outputs
