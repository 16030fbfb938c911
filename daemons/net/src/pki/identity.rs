//! A certificate holder's identity. It is written as a URI among the subject's alternative names:
//! `cpfs://REALM/1/administrator`, `cpfs://REALM/1/server`, or `cpfs://REALM/1/volume/ROOT/rw` or `ro`.

/// The role that a certificate gives its holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    /// Administers the cluster, and may mount any volume.
    Administrator,
    /// A metadata server or a data server.
    Server,
    /// May mount one volume. The volume is known by its root's inode number, which a later volume of the same
    /// name does not get.
    Client { root: u64, read_only: bool },
}

impl Identity {
    pub fn may_open(self, volume_root: u64) -> bool {
        self == Self::Administrator || matches!(self, Self::Client { root, .. } if root == volume_root)
    }

    pub fn is_read_only(self) -> bool {
        matches!(self, Self::Client { read_only: true, .. })
    }

    /// Whose credential it is, for a message.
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

    /// Reads the realm and the identity.
    pub(super) fn of_uri(uri: &str) -> Option<(&str, Self)> {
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
