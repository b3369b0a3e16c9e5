"""What ships beside the code: the unit, the compose file and the package."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys

import pytest
import yaml

from tests.support.paths import ROOT
from tests.support.processes import ENVIRONMENT, files_in
from tests.support.radar import Scan

PROFILES = ("live", "bucket", "relay", "demo", "monitoring")


def output_of(*command, **options):
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout
    return done.stdout


@pytest.mark.parametrize("drop_ins", [[], ["port-388.conf", "data-dir.conf"]])
def test_the_unit_is_valid_and_well_confined(tmp_path, program, drop_ins):
    unit = tmp_path / "ldmingest.service"
    unit.write_text((ROOT / "systemd" / unit.name).read_text().replace("/opt/ldmingest/bin/ldmingest", sys.executable))
    (tmp_path / "ldmingest.service.d").mkdir()
    for name in drop_ins:
        shutil.copy(ROOT / "systemd" / name, tmp_path / "ldmingest.service.d")
    assert "ldmingest" not in output_of(program("systemd-analyze"), "verify", unit)
    rating = output_of(program("systemd-analyze"), "security", "--offline=true", unit)
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", rating)[1]) <= (2.0 if drop_ins else 1.5)


def test_the_unit_for_ldm_sites_is_valid(tmp_path, program):
    unit = tmp_path / "ldmingest.service"
    text = (ROOT / "systemd/ldm-site.service").read_text()
    unit.write_text(text.replace("/opt/ldmingest/bin/ldmingest", sys.executable).replace("/home/ldm", str(tmp_path)))
    assert "ldmingest" not in output_of(program("systemd-analyze"), "verify", unit)


def test_systemd_is_notified_and_its_watchdog_fed_through_an_outage(launch, upstream):
    name = f"ldmingest-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{name}")
        manager.settimeout(30)

        def until(words):
            while words not in (message := manager.recv(4096).decode()):
                pass
            return message

        daemon = launch.daemon(upstream, env={"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "600000"})
        assert "STATUS=" in until("READY=1")
        upstream.send(*Scan().items)
        assert "1 of 1 sources up" in until("1 complete")
        upstream.close()
        until("STATUS=no upstream is connected")
        assert [until("WATCHDOG") for _ in range(3)] == ["WATCHDOG=1"] * 3
        daemon.popen.send_signal(signal.SIGHUP)
        daemon.wait_for("reloaded")
        daemon.popen.terminate()
        until("STOPPING=1")
        assert daemon.popen.wait(20) == 0


def test_the_compose_file(program):
    command = [program("docker-compose"), *(f"--profile={name}" for name in PROFILES), "config"]
    settings = ENVIRONMENT | {"PUID": "1234", "PGID": "99", "LDMINGEST_UPSTREAM": "ldm.example.edu"}
    done = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, check=True)
    services = yaml.safe_load(done.stdout)["services"]
    assert set(services) == {"ldmingest", "bucket", "relay", "demo", "prometheus", "grafana"}
    assert (services["ldmingest"]["user"], services["demo"]["read_only"]) == ("1234:99", True)
    assert services["ldmingest"]["environment"]["LDMINGEST_UPSTREAM"] == "ldm.example.edu"
    (public,) = [port for service in services.values() for port in service["ports"] if "127.0.0.1" not in str(port)]
    assert "3880" in str(public) and services["relay"]["environment"]["LDMINGEST_SERVER_LISTEN"].endswith(":3880")
    assert {services[name]["pull_policy"] for name in ("ldmingest", "bucket", "relay", "demo")} == {"build"}
    assert services["bucket"]["environment"]["LDMINGEST_CONFIG"] == "/etc/ldmingest-compose/ldmingest.toml"
    for mounted in re.findall(r"\./[\w./-]+", (ROOT / "docker-compose.yml").read_text()):
        assert (ROOT / mounted).exists()


def test_an_old_env_file_keeps_its_own_configuration(tmp_path, program):
    shutil.copy(ROOT / "docker-compose.yml", tmp_path)
    shutil.copytree(ROOT / "config", tmp_path / "config")
    (tmp_path / ".env").write_text("COMPOSE_PROFILES=live\nLDMINGEST_SITES=KTLX\nLDMINGEST_CONFIG=/data/mine.toml\n")
    shown = output_of(program("docker-compose"), "config", cwd=tmp_path, env=ENVIRONMENT)
    variables = yaml.safe_load(shown)["services"]["ldmingest"]["environment"]
    assert (variables["LDMINGEST_CONFIG"], variables["LDMINGEST_SITES"]) == ("/data/mine.toml", "KTLX")


def test_the_demo_runs_when_installed_from_a_wheel_or_from_git(launch, program):
    copy, site, from_git = (launch.folder / name for name in ("copy", "site", "from-git"))
    shutil.copytree(ROOT / "ldmingest", copy / "ldmingest", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    git = [program("git"), "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]):
        output_of(*git, *step)
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--no-compile", "--target"]
    installing = launch.spawn(*install, from_git, f"git+{copy.as_uri()}")
    output_of(sys.executable, "-m", "build", "--no-isolation", copy, env=ENVIRONMENT)
    (wheel,) = copy.glob("dist/*.whl")
    output_of(*install, site, wheel, env=ENVIRONMENT)
    assert installing.popen.wait() == 0, installing.output
    shutil.rmtree(copy)
    for folder in ("ldmingest", "bin"):  # so one run stands for both
        assert files_in(site / folder) == files_in(from_git / folder)
    environment = {"PYTHONPATH": str(site)}
    where = launch.spawn(sys.executable, "-c", "import ldmingest; print(ldmingest.__file__)", env=environment)
    demo = launch.spawn(site / "bin/ldmingest", "demo", "--http", "127.0.0.1:0", env=environment)
    assert (launch.folder / "demo-data" / demo.wait_for("volume complete")["path"]).exists()
    assert (demo.get("")[0], demo.get("static/page.js")[0], demo.stop()) == (200, 200, 0)
    assert where.output.startswith(str(site))
