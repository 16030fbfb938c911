//! Reading a round's tree back from a mount.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::call::{Inode, Kind};
use super::plan::PLACES;

/// Every path in a tree, and what is there.
pub type Listing = BTreeMap<String, Listed>;

/// What `lstat` and `readlink` say of one path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub inode: Inode,
    pub links: usize,
}

/// Lists a tree that nothing is changing. It is an error if `readdir` and `lstat` disagree.
pub fn list(root: &Path) -> io::Result<Listing> {
    // These come first, because reading a directory could repair a stale name in the kernel's cache.
    let mut looked_up = Vec::new();
    for place in PLACES {
        looked_up.push((place, look_up(root, place)?));
    }
    let mut listing = Listing::new();
    list_directory(root, "", &mut listing)?;
    for (place, found) in looked_up {
        let listed = listing.get(place);
        if found.as_ref() != listed {
            return Err(io::Error::other(format!(
                "{place} is looked up as {found:?}, but listed as {listed:?}"
            )));
        }
    }
    Ok(listing)
}

fn list_directory(root: &Path, prefix: &str, listing: &mut Listing) -> io::Result<()> {
    for entry in fs::read_dir(root.join(prefix))? {
        let entry = entry?;
        let path = format!("{prefix}{}", entry.file_name().display());
        let Some(listed) = look_up(root, &path)? else {
            return Err(io::Error::other(format!("{path} is listed, but cannot be looked up")));
        };
        if listed.inode.kind == Kind::Directory {
            list_directory(root, &format!("{path}/"), listing)?;
        }
        if listing.insert(path.clone(), listed).is_some() {
            return Err(io::Error::other(format!("{path} is listed twice")));
        }
    }
    Ok(())
}

/// What is at a path, or `None` if it is absent.
pub fn look_up(root: &Path, path: &str) -> io::Result<Option<Listed>> {
    let metadata = match fs::symlink_metadata(root.join(path)) {
        Ok(metadata) => metadata,
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(None);
        }
        Err(error) => return Err(io::Error::other(format!("lstat of {path}: {error}"))),
    };
    let mode = metadata.mode() & 0o777;
    let inode = if metadata.is_symlink() {
        let target = fs::read_link(root.join(path))?;
        let label = u32::from_str_radix(&target.to_string_lossy(), 8).map_err(io::Error::other)?;
        Inode { kind: Kind::Symlink, label }
    } else if metadata.is_dir() {
        Inode { kind: Kind::Directory, label: mode }
    } else {
        Inode { kind: Kind::File, label: mode }
    };
    Ok(Some(Listed { inode, links: metadata.nlink() as usize }))
}
