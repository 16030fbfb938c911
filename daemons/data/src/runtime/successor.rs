//! Healing a disk whose journal or index cannot be believed, by rebuilding all of it.
//!
//! 1. The server draws the UUID of a *successor*, an empty disk that is to take its own disk's place, and stores it.
//! 2. It offers that disk in its heartbeats, and says why. It erases nothing, so an administrator can still put
//!    the files right and start it again.
//! 3. The metadata service gives the successor the slot, once k other servers are current and sound.
//! 4. The server takes the new UUID, erases its old files, and starts again as an empty disk.
//!
//! A crash during step 4 leaves a journal that is missing or is another disk's, which leads back here.

use std::io;

use cpfs_disk::{Directory, Disk, Log, Reserve, replace_file};
use cpfs_layout::Role;
use cpfs_proto::Roster;
use uuid::Uuid;

use crate::storage::journal;

const FILE: &str = "successor";
const DRAFT: &str = "successor.new";

/// The successor that has been stored, if there is one.
pub fn stored(disk: &dyn Disk) -> io::Result<Option<String>> {
    let Some(file) = disk.open(FILE)? else { return Ok(None) };
    Ok(Uuid::try_parse_ascii(&file.read(0, 64)?).ok().map(|uuid| uuid.to_string()))
}

/// Step 1. With no room to store it, a crash in step 4 leaves the server refused, as any replaced disk is.
pub fn draw(directory: &Directory) -> io::Result<String> {
    let uuid = Uuid::new_v4().to_string();
    let disk = Reserve::new(directory.disk.clone(), 0).disk();
    match replace_file(&*disk, DRAFT, FILE, |draft| draft.write(0, uuid.as_bytes())) {
        Err(error) if !cpfs_disk::is_full(&error) => Err(error),
        _ => Ok(uuid),
    }
}

/// Whether a roster that came with a lease lets the old files go: it is to rebuild this disk, or there is no group yet.
pub fn is_accepted(roster: &Roster, role: Role) -> bool {
    roster.disks.is_empty() || roster.is_stale(role.into())
}

/// Step 4.
pub fn take_over(directory: &mut Directory, uuid: String) -> io::Result<()> {
    let disk = directory.disk.clone();
    // The journal goes first, so that no start believes what is left of the rest.
    let mut folders = disk.list("")?;
    folders.retain(|name| is_store_folder(name));
    folders.sort_by_key(|name| name != journal::FOLDER);
    for folder in folders {
        for name in disk.list(&folder)? {
            disk.remove(&format!("{folder}/{name}"))?;
        }
        if folder == journal::FOLDER {
            disk.sync_folder(&folder)?;
        }
        disk.remove_empty_folder(&folder)?;
    }
    disk.sync_everything()?;
    directory.identity.disk_uuid = uuid;
    directory.save().map_err(io::Error::other)?;
    Log::open(Reserve::new(disk.clone(), 0).disk(), journal::FOLDER)?;
    forget(&*disk)
}

/// Removes the stored successor, which has become the disk itself.
pub fn forget(disk: &dyn Disk) -> io::Result<()> {
    disk.remove(FILE)?;
    disk.sync_folder("")
}

/// Whatever else is in the directory is not the store's to erase.
fn is_store_folder(name: &str) -> bool {
    let is_bucket = name.len() == 3 && name.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    is_bucket || [journal::FOLDER, "index", "packs"].contains(&name)
}
