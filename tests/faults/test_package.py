"""The .deb, unpacked and never installed."""

import configparser
import re

import httpx
import pytest

from faults.probes import do_the_main_job
from support import paths
from support.process import Process, free_port, run
from support.product import Mcpward

BUILD_DEB = paths.ROOT / "deploy/build-deb"


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    directory = tmp_path_factory.mktemp("package")
    # Compressing a debug build would take longer than all the rest.
    env = {"MCPWARD_BIN": paths.binary(), "DPKG_DEB_COMPRESSOR_TYPE": "none"}
    built = directory / run([BUILD_DEB, "out"], env=env, cwd=directory).stdout.strip()
    yield built
    built.unlink()


@pytest.fixture(scope="module")
def root(package):
    root = package.parent / "root"
    run(["dpkg-deb", "-x", package, root])
    run(["dpkg-deb", "-e", package, root / "DEBIAN"])
    return root


@pytest.fixture
def service(root):
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read_string((root / "lib/systemd/system/mcpward.service").read_text())
    return unit["Service"]


def test_the_packaged_binary_does_the_main_job_away_from_the_checkout(
    tmp_path, started, upstream, root, service
):
    program, *arguments = service["ExecStart"].split()
    lines = (root / service["EnvironmentFile"].lstrip("/")).read_text().splitlines()
    env = dict(line.split("=", 1) for line in lines if line and not line.startswith("#"))
    assert env["MCPWARD_DATA_DIR"] == f"/var/lib/{service['StateDirectory']}"
    port = free_port()
    env |= {"MCPWARD_DATA_DIR": str(tmp_path / "state"), "MCPWARD_LISTEN": f"127.0.0.1:{port}"}
    (tmp_path / "elsewhere").mkdir()

    server = started(
        Process([f"{root}{program}", *arguments], port=port, env=env, cwd=tmp_path / "elsewhere")
    )
    server.wait_for_log("There is no organization yet")

    tenant = Mcpward(tmp_path / "state").create_tenant()
    do_the_main_job(tenant, upstream.mcp_url)
    console = tenant.browser().sign_in(f"{server.url}/console/{tenant.slug}")
    docs = httpx.get(f"{server.url}/api/docs", follow_redirects=True)
    for page in (console, docs):
        assets = re.findall(r'(?:href|src)="([^"]+\.(?:css|js))"', page.raise_for_status().text)
        assert any(asset.endswith(".css") for asset in assets)
        for url in map(page.url.join, assets):
            assert url.netloc == page.url.netloc
            assert url.path.endswith(".css") == (
                "text/css" in httpx.get(url).raise_for_status().headers["content-type"]
            )
    assert list((tmp_path / "elsewhere").iterdir()) == []


def test_the_package_states_its_version_and_what_it_needs(package):
    def field(name):
        return run(["dpkg-deb", "--field", package, name]).stdout.strip()

    assert f"mcpward {field('Version').replace('~', '-')}\n" == run([paths.binary(), "--version"]).stdout
    assert {"libc6", "ca-certificates", "adduser"} <= {
        need.split()[0] for need in field("Depends").split(",")
    }


def test_settings_are_private_and_survive_an_upgrade(package, root):
    listing = [line.split() for line in run(["dpkg-deb", "--contents", package]).stdout.splitlines()]

    assert {entry[1] for entry in listing} == {"root/root"}
    assert {entry[-1]: entry[0] for entry in listing}["./etc/mcpward/mcpward.env"] == "-rw-------"
    assert (root / "DEBIAN/conffiles").read_text() == "/etc/mcpward/mcpward.env\n"


def test_the_unit_runs_without_privileges_and_writes_only_its_state(service):
    assert (service["User"], service["CapabilityBoundingSet"]) == ("mcpward", "")
    assert (service["NoNewPrivileges"], service["ProtectSystem"]) == ("yes", "strict")
    assert "ReadWritePaths" not in service


@pytest.mark.parametrize("name", ["mcpward.env", "mcpward.service", "Dockerfile", "compose.yaml"])
def test_every_variable_in_the_deployment_files_is_a_setting(name):
    variables = re.compile(r"MCPWARD_[A-Z_]+")
    settings = variables.findall(run([paths.binary(), "serve", "--help"]).stdout)

    assert set(variables.findall((paths.ROOT / "deploy" / name).read_text())) <= set(settings)
