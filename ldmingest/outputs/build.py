"""Makes the outputs that a configuration names."""

from collections import Counter
from collections.abc import Iterator, Sequence
from importlib.util import find_spec

from ..config.settings import Config
from ..errors import ConfigError
from .base import Output
from .command import CommandOutput
from .mqtt import MqttOutput
from .s3 import S3Output
from .sns import SnsOutput

_NEEDS = {"s3": ("boto3", "aws"), "sns": ("boto3", "aws"), "mqtt": ("paho", "mqtt")}


def build_outputs(config: Config) -> list[Output]:
    """Each comes after those that it follows. Nothing is connected or started until it has an event."""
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
        seen[output.label] += 1
        output.label += f"#{seen[output.label]}" if seen[output.label] > 1 else ""
    return outputs


def doubts_about(outputs: Sequence[Output]) -> Iterator[str]:
    """Warnings of what is allowed, but is probably not meant."""
    for output in outputs:
        if isinstance(output, SnsOutput) and output.not_uploaded:
            yield (
                f"{output.label} announces {' and '.join(output.not_uploaded)} events whose objects no [[s3]] uploads; "
                "set records or volumes to true under [[s3]], or change on under [[sns]]"
            )
