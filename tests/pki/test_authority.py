import pytest
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from vsmgw.errors import InputError
from vsmgw.pki import signing, tls
from vsmgw.pki.authority import Authority

CA = Authority.create("test")


@pytest.mark.parametrize(
    ("role", "serves"),
    [("meter", False), ("consumer", False), ("headend", False), ("host", True)],
)
def test_a_certificate_names_its_role_and_can_do_no_more(role, serves):
    certificate = CA.issue(role, "x", 1).certificate
    certificate.verify_directly_issued_by(CA.certificate)
    assert certificate.subject.rfc4514_string() == f"CN=x,OU={role}"
    assert certificate.public_key().curve.name == "secp256r1"
    extension = certificate.extensions.get_extension_for_class
    assert not extension(x509.BasicConstraints).value.ca
    assert (ExtendedKeyUsageOID.SERVER_AUTH in extension(x509.ExtendedKeyUsage).value) == serves


def test_a_signature_holds_for_one_key_and_one_message():
    one, other = (CA.issue("gateway", name, 1) for name in "ab")
    signature = signing.sign(signing.load_private_key(one.key_pem), b"yes")
    assert [
        signing.verify(signing.load_public_key(identity.public_point), signature, message)
        for identity, message in ((one, b"yes"), (one, b"no"), (other, b"yes"))
    ] == [True, False, False]


def test_wrong_key_files_are_named(tmp_path):
    with pytest.raises(ValueError, match="does not belong"):
        Authority.load(Authority.create("other").key_pem, CA.cert_pem)
    with pytest.raises(InputError, match=r"gone\.pem"):
        tls.server_context(tmp_path / "ca.crt", tmp_path / "gone.pem")
