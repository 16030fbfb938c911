//! What a certificate says of its holder. It is a URI among the subject's alternative names:
//! `cpfs://REALM/1/administrator`, `cpfs://REALM/1/server`, or `cpfs://REALM/1/volume/ROOT/rw` or `ro`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use x509_parser::extensions::GeneralName;
use x509_parser::time::ASN1Time;

use super::CLOCK_MARGIN;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    /// It administers, and may mount any volume.
    Administrator,
    Server,
    /// A volume is known by its root's inode number, which a later one of the same name does not get.
    Client {
        root: u64,
        read_only: bool,
    },
}

impl Identity {
    pub fn may_open(self, volume_root: u64) -> bool {
        self == Self::Administrator || matches!(self, Self::Client { root, .. } if root == volume_root)
    }

    pub fn is_read_only(self) -> bool {
        matches!(self, Self::Client { read_only: true, .. })
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::Administrator => "an administrator's",
            Self::Server => "a server's",
            Self::Client { .. } => "a volume's",
        }
    }

    pub(super) fn uri(self, realm: &str) -> String {
        let role = match self {
            Self::Administrator => "administrator".to_owned(),
            Self::Server => "server".to_owned(),
            Self::Client { root, read_only } => {
                format!("volume/{root:016x}/{}", if read_only { "ro" } else { "rw" })
            }
        };
        format!("cpfs://{realm}/1/{role}")
    }

    fn of_uri(uri: &str) -> Option<(&str, Self)> {
        let (realm, role) = uri.strip_prefix("cpfs://")?.split_once('/')?;
        let identity = match role.split('/').collect::<Vec<_>>()[..] {
            ["1", "administrator"] => Self::Administrator,
            ["1", "server"] => Self::Server,
            ["1", "volume", root, rights @ ("ro" | "rw")] => {
                Self::Client { root: u64::from_str_radix(root, 16).ok()?, read_only: rights == "ro" }
            }
            _ => return None,
        };
        Some((realm, identity))
    }
}

#[derive(Clone)]
pub(crate) struct Claims {
    /// It tells apart clusters that share a CA.
    pub realm: String,
    pub identity: Identity,
    pub issued: SystemTime,
    pub expires: SystemTime,
}

impl Claims {
    /// It checks no signature.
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
