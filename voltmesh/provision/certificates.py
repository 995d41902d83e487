"""A site's own certificate authority, and the certificates that it signs."""

import ipaddress
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from protocols.errors import InputError
from voltmesh.provision.folder import CA_FILE, Folder

_CA_KEY = "authority/ca.key"
# A Pi without a clock may boot into any past date, and must still reach its broker.
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_CA_LIFE = timedelta(days=30 * 365)
_LIFE = timedelta(days=10 * 365)
_RENEW_WITHIN = timedelta(days=365)
_PEM = serialization.Encoding.PEM
_SIGNS_CERTIFICATES = x509.KeyUsage(False, False, False, False, False, True, True, False, False)


class Authority:
    """What exists and is still good is kept."""

    def __init__(self, folder: Folder, site: str) -> None:
        self._folder = folder
        if (folder.root / CA_FILE).exists() and not (folder.root / _CA_KEY).exists():
            raise InputError(
                f"{folder.root / _CA_KEY}: is missing; put it back, or delete {CA_FILE} to start "
                "a new authority, whose certificates must then go to every machine"
            )
        self._key = self._private_key(_CA_KEY)
        self._name = _name(f"voltmesh {site}")
        if (existing := self._read(CA_FILE)) is None:
            draft = self._draft(self._name, self._key, _CA_LIFE)
            draft = draft.add_extension(x509.BasicConstraints(True, 0), critical=True)
            existing = self._sign(draft.add_extension(_SIGNS_CERTIFICATES, critical=True), CA_FILE)
        elif existing.public_key() != self._key.public_key():
            raise InputError(
                f"{folder.root / _CA_KEY}: is not the key of {CA_FILE}; put the right one back, or "
                f"delete {CA_FILE} to start a new authority, whose certificates must then go to "
                "every machine"
            )
        self.certificate = existing
        self._name = existing.subject

    def issue(self, stem: str, common_name: str, host: str | None = None) -> None:
        """Write `stem`.key and `stem`.crt: a server's if there is a `host`, else a client's."""
        key = self._private_key(f"{stem}.key")
        alternative = x509.SubjectAlternativeName([_host_name(host)]) if host else None
        existing = self._read(f"{stem}.crt")
        if existing is not None and self._is_good(existing, key, alternative):
            return
        use = ExtendedKeyUsageOID.SERVER_AUTH if host else ExtendedKeyUsageOID.CLIENT_AUTH
        draft = self._draft(_name(common_name), key, _LIFE)
        draft = draft.add_extension(x509.BasicConstraints(False, None), critical=True)
        draft = draft.add_extension(x509.ExtendedKeyUsage([use]), critical=False)
        if alternative is not None:
            draft = draft.add_extension(alternative, critical=False)
        self._sign(draft, f"{stem}.crt")

    def _is_good(
        self,
        certificate: x509.Certificate,
        key: ec.EllipticCurvePrivateKey,
        alternative: x509.SubjectAlternativeName | None,
    ) -> bool:
        try:
            certificate.verify_directly_issued_by(self.certificate)
        except (ValueError, TypeError, InvalidSignature):
            return False
        return (
            certificate.public_key() == key.public_key()
            and certificate.not_valid_after_utc > datetime.now(UTC) + _RENEW_WITHIN
            and (alternative is None or any(e.value == alternative for e in certificate.extensions))
        )

    def _draft(
        self, subject: x509.Name, key: ec.EllipticCurvePrivateKey, life: timedelta
    ) -> x509.CertificateBuilder:
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        return (
            x509.CertificateBuilder(self._name, subject, key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(_VALID_FROM)
            .not_valid_after(datetime.now(UTC) + life)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(issuer, critical=False)
        )

    def _sign(self, draft: x509.CertificateBuilder, name: str) -> x509.Certificate:
        certificate = draft.sign(self._key, hashes.SHA256())
        self._folder.write(name, certificate.public_bytes(_PEM))
        return certificate

    def _read(self, name: str) -> x509.Certificate | None:
        path = self._folder.root / name
        try:
            return x509.load_pem_x509_certificate(path.read_bytes()) if path.exists() else None
        except ValueError:
            raise InputError(f"{path}: is no certificate; delete it to have a new one") from None

    def _private_key(self, name: str) -> ec.EllipticCurvePrivateKey:
        try:
            key = serialization.load_pem_private_key(self._folder.secret(name, _new_key), None)
        except (ValueError, TypeError):
            key = None
        if not isinstance(key, ec.EllipticCurvePrivateKey):
            path = self._folder.root / name
            raise InputError(f"{path}: is no unencrypted EC key; delete it to have a new one")
        return key


def _new_key() -> bytes:
    return ec.generate_private_key(ec.SECP256R1()).private_bytes(
        _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _name(common_name: str) -> x509.Name:
    fitting = common_name.encode()[:64].decode(errors="ignore")  # the standard's limit
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, fitting)])


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())
