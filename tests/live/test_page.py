"""Who may read the live page. tests/report/test_browser.py looks at it."""

import http.client
import json
import ssl
from urllib.parse import urlsplit

import pytest
import trustme

import testbed
from testbed.live.page import MOST_SOURCES, serving_page
from testbed.live.security import Address, Tokens
from testbed.v1 import fusion_pb2 as wire
from tests.live.harness import ANY_PORT, motes


def get(url, path="/state", method="GET", tls=None, **headers):
    place = urlsplit(url).netloc
    link = http.client.HTTPSConnection(place, context=tls) if tls else http.client.HTTPConnection(place)
    link.request(method, path, headers={name.replace("_", "-"): value for name, value in headers.items()})
    response = link.getresponse()
    response.body = response.read()
    link.close()
    return response


def test_another_site_can_neither_read_it_nor_act_through_it(serve):
    url = serve(http=ANY_PORT).page_url
    own = get(url)
    assert json.loads(own.body)["status"]["scheme"] == "cusum-ac"
    assert own.getheader("Access-Control-Allow-Origin") is None
    assert "frame-ancestors 'none'" in get(url, "/").getheader("Content-Security-Policy")
    assert get(url, Origin="http://other.example").status == 403
    assert get(url, Sec_Fetch_Site="same-site").status == 403
    assert get(url, Host="rebound.example").status == 403
    assert get(url, method="POST").status == 405


def test_it_has_the_services_tls_and_tokens(serve, tmp_path):
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem := tmp_path / "pem")
    (tmp_path / "token").write_text("sesame")
    security = testbed.Security(tls_cert=pem, tls_key=pem, token_file=tmp_path / "token")
    url = serve(http=ANY_PORT, security=security).page_url
    authority.configure_trust(tls := ssl.create_default_context())
    answers = [get(url, tls=tls, Authorization=f"Bearer {token}").status for token in ("", "wrong", "sesame")]
    assert answers == [401, 401, 200]


def test_beyond_loopback_it_is_refused_without_them_even_if_the_service_is_insecure():
    with pytest.raises(testbed.InputError, match="whole network"):
        testbed.serve(motes(), listen=ANY_PORT, http="0.0.0.0:0", security=testbed.Security(insecure=True))


def test_of_many_sources_those_with_a_problem_are_shown_and_a_stuck_server_is_said():
    status = wire.GetStatusResponse()
    for number in range(5000):
        status.sources.add(name=str(number), health=wire.HEALTH_LATE if number == 4999 else wire.HEALTH_OK)

    def stuck():
        raise TimeoutError

    options = Address("127.0.0.1", 0), testbed.Security(), Tokens([])
    with serving_page(*options, lambda: (status, [], [(1, float("inf"), 5)])) as url:
        state = json.loads(get(url).body)
    assert (state["sources"][0]["name"], state["more_sources"]) == ("4999", 5000 - MOST_SOURCES)
    assert state["history"] == [[1, None, 5]]
    with serving_page(*options, stuck) as url:
        assert get(url).status == 503
