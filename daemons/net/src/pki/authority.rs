//! A cluster's CA. As text it is the line `cpfs authority 1 REALM`, and then as PEM its certificate, those
//! of any other CAs that are trusted while one takes over from another, and its key.

use std::path::Path;
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PublicKeyData, SanType, SignatureAlgorithm, SigningKey,
};
use rustls::SignatureScheme;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, Signer};

use super::certificate::{CLOCK_MARGIN, SERVER_NAME};
use super::credential::Credential;
use super::error::BadCredential;
use super::identity::Identity;
use super::pem_text::{read_pem, write_pem};
use super::provider::PROVIDER;
use crate::text;

const DAY: u64 = 86_400;
/// The lifetime of credentials that something renews.
pub const RENEWED_LIFETIME: Duration = Duration::from_secs(90 * DAY);
/// No credential is issued for longer.
pub const LONGEST_LIFETIME: Duration = Duration::from_secs(3650 * DAY);
const HEADING: &str = "cpfs authority ";
const OWN_NAME: &str = "CPFS cluster authority";

/// A CA with its key, which issues the credentials of one realm.
pub struct Authority {
    realm: String,
    key: PrivateKeyDer<'static>,
    /// The certificates of the CAs that its credentials trust. There is at least one, and this CA's own comes
    /// first.
    trusted: Vec<CertificateDer<'static>>,
}

/// Makes a P-256 key. rcgen's own choice is P-384, which makes a handshake ten times as dear.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}

/// A signer for any key that rustls can read. rcgen alone takes only PKCS #8, which many CAs' keys are not.
struct AnyKey {
    signer: Box<dyn Signer>,
    algorithm: &'static SignatureAlgorithm,
    public_key: Vec<u8>,
}

impl PublicKeyData for AnyKey {
    fn der_bytes(&self) -> &[u8] {
        &self.public_key
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.algorithm
    }
}

impl SigningKey for AnyKey {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        self.signer.sign(message).map_err(|_| rcgen::Error::RemoteKeyError)
    }
}

fn parameters(name: &str, now: SystemTime, lifetime: Duration) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.not_before = (now - CLOCK_MARGIN).into();
    parameters.not_after = (now + lifetime).into();
    parameters
}

impl Authority {
    pub fn generate(realm: &str) -> Result<Self, BadCredential> {
        // No two have the same name, so a stranger's certificate is said to have an unknown issuer.
        let name = format!("{OWN_NAME} {:016x}", rand::random::<u64>());
        let mut parameters = parameters(&name, SystemTime::now(), 3 * LONGEST_LIFETIME);
        let key = new_key()?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let trusted = vec![parameters.self_signed(&key)?.into()];
        Ok(Self { realm: realm.to_owned(), key: key.into(), trusted })
    }

    /// Makes an authority of somebody else's CA, from PEM text with its certificate first, and its key. What
    /// signed that CA is not trusted.
    pub fn adopt(realm: &str, pem: &str) -> Result<Self, BadCredential> {
        let authority = Self::of_pem(realm, pem)?.alone();
        // It may have constraints, or a name that cannot be copied faithfully into what it issues.
        authority
            .issue(Identity::Server, SystemTime::now(), CLOCK_MARGIN)?
            .verify_as_server()
            .map_err(BadCredential::Unverifiable)?;
        Ok(authority)
    }

    pub fn load(path: &Path) -> Result<Self, BadCredential> {
        Self::parse(&text::read(path)?)
    }

    pub fn parse(text: &str) -> Result<Self, BadCredential> {
        match text.lines().next().and_then(|line| line.strip_prefix(HEADING)?.trim().split_once(' ')) {
            Some(("1", realm)) => Self::of_pem(realm, text),
            Some(_) => Err(BadCredential::Newer),
            None => Err(BadCredential::NoAuthority),
        }
    }

    fn of_pem(realm: &str, pem: &str) -> Result<Self, BadCredential> {
        let (key, trusted) = read_pem(pem)?;
        let authority = Self { realm: realm.to_owned(), key, trusted };
        authority.issuer()?;
        Ok(authority)
    }

    /// The authority as text, which includes the private key.
    pub fn to_text(&self) -> String {
        format!("{HEADING}1 {}\n{}", self.realm, write_pem(&self.key, &self.trusted))
    }

    pub fn issue(
        &self,
        identity: Identity,
        now: SystemTime,
        lifetime: Duration,
    ) -> Result<Credential, BadCredential> {
        let mut parameters = parameters("CPFS", now, lifetime.min(LONGEST_LIFETIME));
        let key = new_key()?;
        parameters.subject_alt_names = vec![SanType::URI(identity.uri(&self.realm).try_into()?)];
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.use_authority_key_identifier_extension = true;
        if identity == Identity::Server {
            parameters.subject_alt_names.push(SanType::DnsName(SERVER_NAME.try_into()?));
            parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let certificate = parameters.signed_by(&key, &self.issuer()?)?.into();
        Credential::parse(&write_pem(&key.into(), &[&[certificate], &self.trusted[..]].concat()))
    }

    /// Whether a credential has the issuer and the trust that a new one would have.
    pub fn would_issue(&self, credential: &Credential) -> bool {
        *credential.trusted == self.trusted && credential.info.realm == self.realm
    }

    /// Whether `generate` made it.
    pub fn is_own(&self) -> bool {
        x509_parser::parse_x509_certificate(&self.trusted[0])
            .is_ok_and(|(_, certificate)| certificate.subject().to_string().contains(OWN_NAME))
    }

    pub fn is_same_ca(&self, other: &Self) -> bool {
        self.trusted[0] == other.trusted[0]
    }

    pub fn trusts_another(&self) -> bool {
        self.trusted.len() > 1
    }

    /// This authority, trusting its own CA and `other`'s, and no third.
    pub fn trusting(self, other: &Self) -> Self {
        let mut both = self.alone();
        both.trusted.push(other.trusted[0].clone());
        both
    }

    /// This authority, trusting only its own CA.
    pub fn alone(mut self) -> Self {
        self.trusted.truncate(1);
        self
    }

    fn issuer(&self) -> Result<Issuer<'static, AnyKey>, BadCredential> {
        let (_, own) =
            x509_parser::parse_x509_certificate(&self.trusted[0]).map_err(|_| BadCredential::Damaged)?;
        if !own.is_ca() {
            return Err(BadCredential::NotForSigning);
        } else if own.subject().iter_rdn().any(|part| part.iter().count() != 1) {
            return Err(BadCredential::Issue(rcgen::Error::CouldNotParseCertificate));
        }
        let key = CertifiedKey::from_der(self.trusted[..1].to_vec(), self.key.clone_key(), &PROVIDER)?.key;
        let schemes = [
            (SignatureScheme::ECDSA_NISTP256_SHA256, &rcgen::PKCS_ECDSA_P256_SHA256),
            (SignatureScheme::ECDSA_NISTP384_SHA384, &rcgen::PKCS_ECDSA_P384_SHA384),
            (SignatureScheme::ED25519, &rcgen::PKCS_ED25519),
            (SignatureScheme::RSA_PKCS1_SHA256, &rcgen::PKCS_RSA_SHA256),
        ];
        let chosen = schemes
            .into_iter()
            .find_map(|(scheme, algorithm)| Some((key.choose_scheme(&[scheme])?, algorithm)));
        let (signer, algorithm) = chosen.ok_or(rcgen::Error::UnsupportedSignatureAlgorithm)?;
        let public_key = own.public_key().subject_public_key.data.to_vec();
        Ok(Issuer::from_ca_cert_der(&self.trusted[0], AnyKey { signer, algorithm, public_key })?)
    }
}
