//! A certificate, the CAs that its holder trusts, and its key, as PEM text in that order.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::client::danger::ServerCertVerifier;
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::certificate::{CertificateInfo, SERVER_NAME};
use super::error::BadCredential;
use super::identity::Identity;
use super::pem_text::{read_pem, write_pem};
use super::provider::PROVIDER;
use crate::text;

/// All that a program needs to make and take connections. It has no `Debug`, so that it cannot find its way
/// into a log.
#[derive(Clone)]
pub struct Credential {
    pem: Arc<str>,
    /// The CAs that its holder trusts. Its issuer is the first.
    pub(super) trusted: Arc<[CertificateDer<'static>]>,
    pub(crate) info: CertificateInfo,
    pub(crate) as_caller: Arc<ClientConfig>,
    pub(crate) as_server: Arc<ServerConfig>,
}

impl Credential {
    pub fn load(path: &Path) -> Result<Self, BadCredential> {
        Self::parse(&text::read(path)?)
    }

    pub fn parse(text: &str) -> Result<Self, BadCredential> {
        let (key, mut trusted) = read_pem(text)?;
        let pem = write_pem(&key, &trusted).into();
        let certificate = trusted.remove(0);
        let info = CertificateInfo::of(&certificate).ok_or(BadCredential::Unknown)?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().cloned());
        let roots = Arc::new(roots);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), PROVIDER.clone()).build();
        let mut as_server = ServerConfig::builder_with_provider(PROVIDER.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier.map_err(|_| BadCredential::Lacks("CA certificate"))?)
            .with_single_cert(vec![certificate.clone()], key.clone_key())?;
        let mut as_caller = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(vec![certificate.clone()], key)?;
        // A resumed session would not have its certificate checked again.
        as_server.send_tls13_tickets = 0;
        as_caller.resumption = Resumption::disabled();
        Ok(Self {
            pem,
            trusted: trusted.into(),
            info,
            as_caller: as_caller.into(),
            as_server: as_server.into(),
        })
    }

    /// The credential as text, which includes the private key.
    pub fn pem(&self) -> &str {
        &self.pem
    }

    pub fn identity(&self) -> Identity {
        self.info.identity
    }

    pub fn lifetime(&self) -> Duration {
        self.info.expires.duration_since(self.info.issued).unwrap_or_default()
    }

    pub fn time_left(&self) -> Duration {
        self.info.expires.duration_since(SystemTime::now()).unwrap_or_default()
    }

    /// Checks the certificate as a caller that trusts the same CAs would.
    pub(super) fn verify_as_server(&self) -> Result<(), rustls::Error> {
        let failed = |error: &dyn std::error::Error| rustls::Error::General(error.to_string());
        let mut roots = RootCertStore::empty();
        let own = CertificateDer::from_pem_slice(self.pem.as_bytes()).map_err(|error| failed(&error))?;
        roots.add_parsable_certificates(self.trusted.iter().cloned());
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), PROVIDER.clone())
            .build()
            .map_err(|error| failed(&error))?;
        let name = SERVER_NAME.try_into().map_err(|error| failed(&error))?;
        verifier.verify_server_cert(&own, &[], &name, &[], UnixTime::now()).map(drop)
    }

    /// Whether it should be renewed. That is after a third of its lifetime, which leaves the rest for a new
    /// one to arrive.
    pub fn is_due(&self, now: SystemTime) -> bool {
        now.duration_since(self.info.issued).is_ok_and(|age| age >= self.lifetime() / 3)
    }

    /// Whether the two come of the same authority, and last as long. The issuer is the first that is trusted.
    pub fn is_like(&self, other: &Self) -> bool {
        self.trusted == other.trusted && self.lifetime() == other.lifetime()
    }
}
