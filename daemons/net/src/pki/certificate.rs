//! What CPFS writes in a certificate, and reads back from one.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use x509_parser::extensions::GeneralName;
use x509_parser::time::ASN1Time;

use super::identity::Identity;

/// Every server's certificate has this name, since a server is known by its disk and not by its address.
pub(crate) const SERVER_NAME: &str = "server.cpfs.invalid";
/// A certificate is valid from this long before it is issued, for clocks that are behind.
pub(super) const CLOCK_MARGIN: Duration = Duration::from_secs(3600);

/// What a certificate says of its holder and of its own lifetime.
#[derive(Clone)]
pub(crate) struct CertificateInfo {
    /// Tells apart clusters that share a CA.
    pub realm: String,
    pub identity: Identity,
    pub issued: SystemTime,
    pub expires: SystemTime,
}

impl CertificateInfo {
    /// Reads a certificate in DER form. It checks no signature.
    pub fn of(certificate: &[u8]) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
        let names = &certificate.subject_alternative_name().ok()??.value.general_names;
        let (realm, identity) = names
            .iter()
            .find_map(|name| if let GeneralName::URI(uri) = name { Identity::of_uri(uri) } else { None })?;
        let time =
            |time: ASN1Time| UNIX_EPOCH.checked_add(Duration::from_secs(time.timestamp().try_into().ok()?));
        let validity = certificate.validity();
        let issued = time(validity.not_before)?.checked_add(CLOCK_MARGIN)?;
        Some(Self { realm: realm.to_owned(), identity, issued, expires: time(validity.not_after)? })
    }
}
