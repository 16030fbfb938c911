//! Whether a caller may make a request. Servers may make any.

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_net::security::{Identity, TokenKey};
use cpfs_proto::VolumeRoll;
use cpfs_proto::data_request::Operation;

use crate::refusal::Refused;

/// The volumes that exist, as the metadata service last said.
pub struct Volumes {
    pub stamp: u64,
    roots: Vec<u64>,
    last_counter: u64,
    key: TokenKey,
}

impl From<VolumeRoll> for Volumes {
    fn from(VolumeRoll { stamp, mut roots, last_counter, token_key }: VolumeRoll) -> Self {
        roots.sort_unstable();
        Self { stamp, roots, last_counter, key: TokenKey::new(&token_key) }
    }
}

/// `root` is the volume that the caller named in its greeting.
pub fn authorize(
    volumes: Option<&Volumes>,
    identity: Identity,
    root: u64,
    operation: &Operation,
    tokens: &[Bytes],
) -> Result<(), Refused> {
    if identity == Identity::Server {
        return Ok(());
    }
    let require = |holds: bool, reason| if holds { Ok(()) } else { Err(Refused::Denied(reason)) };
    let touched = operation.touched().ok_or(Refused::Denied("only servers may ask that"))?;
    require(identity.may_open(root), "the credential is for another volume")?;
    require(!touched.writes || !identity.is_read_only(), "the credential is read-only")?;
    let volumes = volumes.filter(|volumes| InodeNumber(root).counter() <= volumes.last_counter);
    let volumes = volumes.ok_or_else(|| Refused::Later("it has not heard of the volume yet".to_owned()))?;
    require(volumes.roots.binary_search(&root).is_ok(), "the volume has been deleted")?;
    let is_signed = |(inode, token): (&u64, &Bytes)| volumes.key.has_signed(root, *inode, token);
    require(
        tokens.len() == touched.inodes.len() && touched.inodes.iter().zip(tokens).all(is_signed),
        "the token is not for that file of this volume",
    )
}
