"""The metrics, the alerts, the dashboard and their manual agree with one another, and with a running daemon."""

import json
import re
import subprocess

import pytest

from ldmingest.runtime.problems import Area
from tests.support.paths import DATA, ROOT

MONITORING = ROOT / "config/monitoring"
MANUAL = (ROOT / "docs/monitoring.md").read_text()
#: It takes an SQS queue, which test_bucket_following.py has.
NOT_IN_THE_SCRAPE = {"bucket_notifications_total"}


@pytest.fixture
def promtool(program):
    def run(*arguments, **options):
        done = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True, check=False, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


@pytest.fixture
def scrape(whole_node):
    return whole_node.get("metrics")[1].decode()


def metrics_named_in(text):
    return {name.removesuffix("_bucket") for name in re.findall(r"\bldmingest_([a-z_]+)", text)}


def test_the_alerts_fire_when_they_should(promtool):
    promtool("check", "config", MONITORING / "prometheus.yml")
    assert "SUCCESS" in promtool("test", "rules", DATA / "alert_cases.yml")
    alerts = {name for file in MONITORING.glob("*alerts.yml") for name in re.findall(r"alert: (\w+)", file.read_text())}
    assert alerts == set(re.findall(r'alertname="(\w+)"', (DATA / "alert_cases.yml").read_text()))
    assert alerts == set(re.findall(r"(?m)^\| `([A-Z]\w+)`", MANUAL))


def test_the_dashboards_queries_parse(tmp_path, promtool):
    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel.get("targets", ())]
    rules = [{"record": f"q{n}", "expr": query.replace("$__rate_interval", "1m")} for n, query in enumerate(queries)]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    assert f"{len(rules)} rules found" in promtool("check", "rules", tmp_path / "rules.yml")


def test_promtool_accepts_a_live_scrape(scrape, promtool):
    assert promtool("check", "metrics", input=scrape) == ""


def test_the_manual_lists_every_metric_and_nothing_names_one_that_does_not_exist(scrape):
    existing = set(re.findall(r"(?m)^# TYPE ldmingest_(\w+)", scrape)) | NOT_IN_THE_SCRAPE
    assert metrics_named_in(MANUAL) == existing
    for file in [*MONITORING.iterdir(), *ROOT.glob("docs/*.md"), ROOT / "README.md"]:
        assert metrics_named_in(file.read_text()) <= existing, file
    assert all(f"`{area}`" in MANUAL for area in Area)
    assert "\nprocess_start_time_seconds " in scrape
