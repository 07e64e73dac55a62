"""Zenoh's configuration. No test here opens a session."""

import json
from contextlib import nullcontext

import pytest

import deepcord
from deepcord import InputError
from deepcord.deployment.endpoints import configure
from deepcord.deployment.share import shares_of
from deepcord.graph import Partition

pytest.importorskip("zenoh")
MUTUAL = {"transport": {"link": {"tls": {"enable_mtls": True}}}}


@pytest.fixture
def configured(tmp_path):
    graph = deepcord.generate("sphere", poses=90, robots=3, seed=1)
    share = shares_of(graph, Partition.of(graph), None)[1]

    def build(listen=(), connect=(), content=None, may_expose=False):
        file = None if content is None else tmp_path / "zenoh.json5"
        if file is not None:
            file.write_text(json.dumps(content))
        config, warnings = configure(share, listen, connect, file, may_expose)
        return lambda key: json.loads(config.get_json(key)), warnings

    return build


@pytest.mark.parametrize(("content", "protocol"), [(None, "tcp"), ({}, "tcp"), (MUTUAL, "tls")])
def test_the_defaults_stay_on_loopback(configured, content, protocol):
    value, warnings = configured(content=content)
    assert value("listen/endpoints") == [f"{protocol}/127.0.0.1:27451"]
    assert value("connect/endpoints") == [f"{protocol}/127.0.0.1:27450"]
    assert value("scouting/multicast/enabled") is value("scouting/gossip/enabled") is False
    assert not warnings


def test_a_robot_that_only_connects_listens_nowhere(configured):
    assert configured(connect=["tcp/127.0.0.1:1"])[0]("listen/endpoints") == []


@pytest.mark.parametrize(
    ("endpoint", "content", "exposed"),
    [
        ("tcp/0.0.0.0:7447", None, True),
        ("tcp/[::]:7447", None, True),
        ("tls/0.0.0.0:7447", None, True),
        ("tls/0.0.0.0:7447", MUTUAL, False),
        ("tcp/[::1]:7447", None, False),
        ("tcp/localhost:7447#so_sndbuf=65000", None, False),
    ],
)
@pytest.mark.parametrize("role", ["listen", "connect"])
def test_going_beyond_loopback_needs_protection(configured, role, endpoint, content, exposed):
    with pytest.raises(InputError, match="--insecure") if exposed else nullcontext():
        configured(content=content, **{role: [endpoint]})
    value, warnings = configured(content=content, may_expose=True, **{role: [endpoint]})
    assert value(f"{role}/endpoints") == [endpoint] and not warnings


@pytest.mark.parametrize("kind", ["multicast", "gossip"])
def test_scouting_needs_protection(configured, kind):
    scouting = {"scouting": {kind: {"enabled": True}}}
    leaky = {"transport": {"link": {**MUTUAL["transport"]["link"], "protocols": ["tls", "tcp"]}}}
    for content in (scouting, scouting | leaky):
        with pytest.raises(InputError, match=f"{kind} scouting"):
            configured(content=content)
    for allowed in ({"content": scouting | MUTUAL}, {"content": scouting, "may_expose": True}):
        assert configured(**allowed)[0](f"scouting/{kind}/enabled") is True


def test_unchecked_names_warn(configured):
    tls = {"enable_mtls": True, "verify_name_on_connect": False}
    assert "public authority" in configured(content={"transport": {"link": {"tls": tls}}})[1][0]


def test_the_users_file_is_kept_and_reviewed(configured):
    content = {
        "listen": {"endpoints": {"peer": ["tcp/0.0.0.0:1"]}},
        "scouting": {"multicast": {"enabled": True}},
    }
    assert configured(content=content, may_expose=True)[0]("scouting/multicast/enabled") is True
    with pytest.raises(InputError, match=r"listening on tcp/0\.0\.0\.0:1"):
        configured(content=content)


@pytest.mark.parametrize(
    ("listen", "content", "message"),
    [
        (["tcp/127.0.0.1:1"], MUTUAL, "get round mutual TLS"),
        (["127.0.0.1"], None, "An endpoint looks like"),
        ([], {"nonsense": 1}, "cannot use"),
    ],
)
def test_unusable_settings_are_explained(configured, listen, content, message):
    with pytest.raises(InputError, match=message):
        configured(listen, content=content)
