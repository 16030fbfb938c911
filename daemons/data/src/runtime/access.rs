//! Whether a caller may make a request. Servers may make any.
//!
//! A volume is known here by its *root*, the inode number of its top directory. A *token* is the metadata service's
//! signature that a file belongs to a volume.

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_net::pki::{Identity, TokenKey};
use cpfs_proto::VolumeRoll;
use cpfs_proto::data_request::Operation;

use crate::server::Refused;

/// The volume table: the volumes that exist, as the metadata service last said. Its message is `VolumeRoll`.
pub struct Volumes {
    stamp: u64,
    /// In order.
    roots: Vec<InodeNumber>,
    /// A root whose counter is above this was made after the table.
    last_counter: u64,
    key: TokenKey,
}

impl Volumes {
    /// The table's version. A heartbeat carries it, so that the table is sent only when it has changed.
    pub fn stamp(&self) -> u64 {
        self.stamp
    }
}

impl From<VolumeRoll> for Volumes {
    fn from(VolumeRoll { stamp, roots, last_counter, token_key }: VolumeRoll) -> Self {
        let mut roots: Vec<_> = roots.into_iter().map(InodeNumber).collect();
        roots.sort_unstable();
        Self { stamp, roots, last_counter, key: TokenKey::new(&token_key) }
    }
}

/// Refuses a request that its caller has no right to make. `root` is the volume that it named in its greeting.
pub fn authorize(
    volumes: Option<&Volumes>,
    identity: Identity,
    root: InodeNumber,
    operation: &Operation,
    tokens: &[Bytes],
) -> Result<(), Refused> {
    if identity == Identity::Server {
        return Ok(());
    }
    let require = |holds: bool, reason| if holds { Ok(()) } else { Err(Refused::Denied(reason)) };
    let touched = operation.touched().ok_or(Refused::Denied("only servers may ask that"))?;
    require(identity.may_open(root.0), "the credential is for another volume")?;
    require(!touched.writes || !identity.is_read_only(), "the credential is read-only")?;
    let volumes = match volumes {
        Some(volumes) if root.counter() <= volumes.last_counter => volumes,
        _ => return Err(Refused::Later("it has not heard of the volume yet".to_owned())),
    };
    require(volumes.roots.binary_search(&root).is_ok(), "the volume has been deleted")?;
    let is_signed = |(inode, token): (&u64, &Bytes)| volumes.key.has_signed(root.0, *inode, token);
    require(
        tokens.len() == touched.inodes.len() && touched.inodes.iter().zip(tokens).all(is_signed),
        "the token is not for that file of this volume",
    )
}
