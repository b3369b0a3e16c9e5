import base64
import os

import pytest

from ldmingest.runtime.proxy import BadProxy, proxy_for
from ldmingest.runtime.secrets import keep_secret, redact

BUCKET = "https://bucket.test/key"


@pytest.fixture(autouse=True)
def no_proxy_settings(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("setting", "url"),
    [
        ("proxy.test:3128", "http://proxy.test:3128"),
        ("ann:word@proxy.test:3128", "http://ann:word@proxy.test:3128"),
        ("https://ann:a@b/c#d@proxy.test/", "https://ann:a%40b%2Fc%23d@proxy.test"),
        ("http://ann:a%40b@[::1]:3128", "http://ann:a%40b@[::1]:3128"),
    ],
)
def test_a_proxy_is_read_as_people_write_it_and_shown_without_its_login(monkeypatch, setting, url):
    monkeypatch.setenv("HTTPS_PROXY", setting)
    assert proxy_for(BUCKET).url == url
    assert "ann" not in f"{proxy_for(BUCKET)} {proxy_for(BUCKET)!r}"
    monkeypatch.setenv("NO_PROXY", "bucket.test")
    assert proxy_for(BUCKET) is None


@pytest.mark.parametrize("setting", ["socks5://ann:word@proxy.test", "ann:word", "http://ann:word@", "http://[word"])
def test_an_unusable_proxy_is_named_and_not_quoted(monkeypatch, setting):
    monkeypatch.setenv("HTTPS_PROXY", setting)
    with pytest.raises(BadProxy, match="HTTPS_PROXY") as refusal:
        proxy_for(BUCKET)
    assert ":word" not in str(refusal.value)


@pytest.mark.parametrize("password", ["pw", "long/pass word#1", "p@ss-word"])
def test_a_proxy_password_is_hidden_in_every_form(monkeypatch, password):
    monkeypatch.setenv("HTTPS_PROXY", setting := f"ann:{password}@proxy.test:3128")
    header = base64.b64encode(f"ann:{password}".encode()).decode()
    assert redact(f"407 from {setting}") == "407 from ***@proxy.test:3128"
    assert redact(f"url='{proxy_for(BUCKET).url}'") == "url='http://***@proxy.test:3128'"
    assert redact(f"Basic {header}") == "Basic ***"


def test_keys_and_passwords_from_files_are_hidden_but_ordinary_words_are_not(monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "a-secret-key")
    keep_secret("from-a-file")
    keep_secret("radar")
    assert redact("a-secret-key from-a-file /data/radar ann@host") == "*** *** /data/radar ann@host"
