//! Who is at the other end of a connection, and the certificates that prove it. See docs/security.md.

mod authority;
mod credential;
mod identity;
#[cfg(test)]
mod tests;
mod tokens;

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

pub use self::authority::Authority;
pub use self::credential::Credential;
pub(crate) use self::identity::Claims;
pub use self::identity::Identity;
pub use self::tokens::{Grant, TokenKey, Tokens};

const DAY: u64 = 86_400;
/// Of credentials that something renews.
pub const RENEWED_LIFETIME: Duration = Duration::from_secs(90 * DAY);
pub const LONGEST_LIFETIME: Duration = Duration::from_secs(3650 * DAY);
/// Every server's certificate has this name, since a server is known by its disk and not by its address.
pub(crate) const SERVER_NAME: &str = "server.cpfs.invalid";
/// A certificate is valid from this long before it is issued, for clocks that are behind.
const CLOCK_MARGIN: Duration = Duration::from_secs(3600);

/// It never quotes what it was reading, which may be a key.
#[derive(Debug, thiserror::Error)]
pub enum BadCredential {
    #[error("it has no {0} in PEM form")]
    Lacks(&'static str),
    #[error("its PEM text is damaged")]
    Damaged,
    #[error("its first certificate was not issued by CPFS, or is of a later version")]
    Unknown,
    #[error("it is not from `cpfs authority create`")]
    NoAuthority,
    #[error("it has a newer format; upgrade CPFS")]
    Newer,
    #[error("its certificate is not that of a CA")]
    NotForSigning,
    #[error("its key cannot be used with its certificate: {0}")]
    Key(#[from] rustls::Error),
    #[error("no certificate can be made with it: {0}")]
    Issue(#[from] rcgen::Error),
    #[error(
        "what it issues is not accepted ({0}); use a CA with no name constraints, and no repeated part in its name"
    )]
    Unverifiable(rustls::Error),
    #[error(transparent)]
    Read(#[from] io::Error),
}

/// It is handed to each use and never installed, so no other library's choice can clash with it.
pub static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    use ring::cipher_suite::{TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256};
    let cipher_suites = vec![TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256];
    #[expect(deprecated, reason = "it has no post-quantum key exchange, which docs/security.md says")]
    let provider = ring::default_provider();
    // The provider would offer P-384 first.
    let kx_groups = vec![ring::kx_group::X25519, ring::kx_group::SECP256R1, ring::kx_group::SECP384R1];
    Arc::new(CryptoProvider { cipher_suites, kx_groups, ..provider })
});

/// The key, and at least one certificate.
fn read_pem(text: &str) -> Result<(PrivateKeyDer<'static>, Vec<CertificateDer<'static>>), BadCredential> {
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let certificates = Some(certificates.map_err(|_| BadCredential::Damaged)?).filter(|all| !all.is_empty());
    let certificates = certificates.ok_or(BadCredential::Lacks("certificate"))?;
    let key =
        PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| BadCredential::Lacks("private key"))?;
    Ok((key, certificates))
}

fn write_pem(key: &PrivateKeyDer, certificates: &[CertificateDer]) -> String {
    let label = match key {
        PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
        PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
        _ => "PRIVATE KEY",
    };
    let blocks = certificates.iter().map(|der| ("CERTIFICATE", &der[..])).chain([(label, key.secret_der())]);
    let style = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    blocks.map(|(label, der)| pem::encode_config(&pem::Pem::new(label, der), style)).collect()
}

/// Replaces a file, whole or not at all, with one that only its owner can read.
pub fn write_private(path: &Path, text: &str) -> io::Result<()> {
    let draft = path.with_added_extension(format!("{}.new", std::process::id()));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
    written.and_then(|()| fs::rename(&draft, path)).inspect_err(|_| drop(fs::remove_file(&draft)))?;
    File::open(path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new(".")))?.sync_all()
}
