//! A key and some certificates as PEM text.

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::error::BadCredential;

/// Reads the key, and at least one certificate.
pub(super) fn read_pem(
    text: &str,
) -> Result<(PrivateKeyDer<'static>, Vec<CertificateDer<'static>>), BadCredential> {
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let certificates = certificates.map_err(|_| BadCredential::Damaged)?;
    if certificates.is_empty() {
        return Err(BadCredential::Lacks("certificate"));
    }
    let key =
        PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| BadCredential::Lacks("private key"))?;
    Ok((key, certificates))
}

/// Writes the certificates in order, and then the key.
pub(super) fn write_pem(key: &PrivateKeyDer, certificates: &[CertificateDer]) -> String {
    let label = match key {
        PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
        PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
        _ => "PRIVATE KEY",
    };
    let blocks = certificates.iter().map(|der| ("CERTIFICATE", &der[..])).chain([(label, key.secret_der())]);
    let style = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    blocks.map(|(label, der)| pem::encode_config(&pem::Pem::new(label, der), style)).collect()
}
