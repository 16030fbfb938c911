//! The files that hold a directory's identity.
//!
//! At the first feature level there is only `identity.json`. From the second, `identity.copy` has the same text,
//! and the text has a *seal*: a count of the saves so far, and a checksum. Of the files whose checksums are right,
//! the one with the higher count is believed. So either file can be lost, damaged or put back to older content.

use std::io;

use cpfs_layout::checksum::crc32c;
use cpfs_layout::levels::{self, GUARDING_DIRECTORIES};
use serde::de::Error as _;
use serde::{Deserialize, Serialize};

use crate::disk::{Disk, replace_file};
use crate::identity::Identity;

pub const FILE: &str = "identity.json";
const COPY: &str = "identity.copy";
pub const DRAFT: &str = "identity.json.new";
const FILE_BYTES: usize = 64 << 10;

/// Why an identity cannot be read.
pub enum Unreadable {
    Disk(io::Error),
    Damaged(serde_json::Error),
    /// It has this version, which is later than this program's.
    Newer(u32),
}

/// The content of one file.
#[derive(Serialize, Deserialize)]
struct Stored {
    #[serde(flatten)]
    identity: Identity,
    #[serde(skip_serializing_if = "Option::is_none")]
    seal: Option<Seal>,
}

/// What tells a sound file from a damaged one, and a later file from an earlier one.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Seal {
    saves: u64,
    checksum: u32,
}

impl Seal {
    fn new(identity: &Identity, saves: u64) -> serde_json::Result<Self> {
        Ok(Self { saves, checksum: crc32c(&serde_json::to_vec(&(identity, saves))?) })
    }
}

impl Stored {
    fn saves(&self) -> u64 {
        self.seal.map_or(0, |seal| seal.saves)
    }
}

/// Returns `None` if neither file exists. It changes nothing.
pub fn read(disk: &dyn Disk) -> Result<Option<Identity>, Unreadable> {
    let mut texts = Vec::new();
    let mut failure = None;
    for name in [FILE, COPY] {
        match read_text(disk, name) {
            Ok(text) => texts.extend(text),
            Err(error) => failure = Some(Unreadable::Disk(error)),
        }
    }
    let mut sound = Vec::new();
    for text in &texts {
        match parse(text) {
            Ok(stored) => sound.push(stored),
            Err(Unreadable::Newer(version)) if !texts.iter().any(|other| is_misread(text, other)) => {
                return Err(Unreadable::Newer(version));
            }
            Err(cause) => failure = failure.or(Some(cause)),
        }
    }
    match (sound.into_iter().max_by_key(Stored::saves), failure) {
        (Some(stored), _) => Ok(Some(stored.identity)),
        (None, Some(cause)) => Err(cause),
        (None, None) => Ok(None),
    }
}

/// Whether every file that this identity should be in is sound, and has it.
pub fn hold(disk: &dyn Disk, identity: &Identity) -> bool {
    let is_sealed = GUARDING_DIRECTORIES.is_in(identity.version);
    let holds = |stored: Stored| stored.identity == *identity && stored.seal.is_some() == is_sealed;
    names_for(identity).iter().all(|name| read_sound(disk, name).is_some_and(holds))
}

/// Replaces each file, whole or not at all. The one that earlier releases read goes first.
pub fn write(disk: &dyn Disk, identity: &Identity) -> io::Result<()> {
    let mut stored = Stored { identity: identity.clone(), seal: None };
    if GUARDING_DIRECTORIES.is_in(identity.version) {
        let earlier = [FILE, COPY].into_iter().filter_map(|name| read_sound(disk, name));
        let saves = earlier.map(|earlier| earlier.saves()).max().unwrap_or(0);
        stored.seal = Some(Seal::new(identity, saves.saturating_add(1))?);
    }
    let text = serde_json::to_vec_pretty(&stored)?;
    for name in names_for(identity) {
        replace_file(disk, DRAFT, name, |draft| draft.write(0, &text))?;
    }
    Ok(())
}

fn names_for(identity: &Identity) -> &'static [&'static str] {
    if GUARDING_DIRECTORIES.is_in(identity.version) { &[FILE, COPY] } else { &[FILE] }
}

fn read_text(disk: &dyn Disk, name: &str) -> io::Result<Option<Vec<u8>>> {
    disk.open(name)?.map(|file| file.read(0, FILE_BYTES)).transpose()
}

fn read_sound(disk: &dyn Disk, name: &str) -> Option<Stored> {
    parse(&read_text(disk, name).ok()??).ok()
}

/// Whether `text` is a sound text with one byte changed. A later release would have changed the seal too.
fn is_misread(text: &[u8], sound: &[u8]) -> bool {
    let differences = text.iter().zip(sound).filter(|(one, other)| one != other).count();
    text.len() == sound.len() && differences == 1 && parse(sound).is_ok()
}

fn parse(text: &[u8]) -> Result<Stored, Unreadable> {
    /// The version alone. It is read first, since a later format may change every other field.
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let Versioned { version } = serde_json::from_slice(text).map_err(Unreadable::Damaged)?;
    if version > levels::NEWEST {
        return Err(Unreadable::Newer(version));
    }
    let stored: Stored = serde_json::from_slice(text).map_err(Unreadable::Damaged)?;
    if let Some(seal) = stored.seal
        && seal != Seal::new(&stored.identity, seal.saves).map_err(Unreadable::Damaged)?
    {
        return Err(Unreadable::Damaged(serde_json::Error::custom("its checksum is wrong")));
    }
    Ok(stored)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{Directory, DirectoryError, MemoryDisk, Slot};

    fn open(disk: &Arc<MemoryDisk>) -> Result<Directory, DirectoryError> {
        Directory::on(disk.clone(), "".as_ref(), Slot::Meta { shard: 1, replica: 2 }, "first".to_owned())
    }

    fn text(disk: &MemoryDisk, name: &str) -> Vec<u8> {
        read_text(disk, name).unwrap().unwrap()
    }

    fn set_text(disk: &MemoryDisk, name: &str, text: &[u8]) {
        replace_file(disk, "draft", name, |file| file.write(0, text)).unwrap();
    }

    #[test]
    fn the_first_level_has_one_file_with_no_seal() {
        let disk = Arc::default();
        open(&disk).unwrap().mend().unwrap();
        assert_eq!(disk.list("").unwrap(), [FILE]);
        assert!(!String::from_utf8(text(&disk, FILE)).unwrap().contains("seal"));
    }

    #[test]
    fn either_file_can_be_deleted_cut_flipped_or_rolled_back() {
        let disk = Arc::default();
        let mut directory = open(&disk).unwrap();
        let mut spoilt = vec![None, Some(text(&disk, FILE))];
        directory.raise_level(2).unwrap();
        spoilt.push(Some(text(&disk, FILE)));
        directory.identity.disk_uuid = "second".to_owned();
        directory.save().unwrap();
        let sound = text(&disk, FILE);
        for offset in 0..sound.len() {
            spoilt.push(Some(sound[..offset].to_vec()));
            for bit in 0..8 {
                let mut flipped = sound.clone();
                flipped[offset] ^= 1 << bit;
                spoilt.push(Some(flipped));
            }
        }
        for name in [FILE, COPY] {
            for content in &spoilt {
                let disk = Arc::new(disk.after_crash());
                match content {
                    Some(content) => set_text(&disk, name, content),
                    None => disk.remove(name).unwrap(),
                }
                assert_eq!(open(&disk).unwrap().identity, directory.identity);
                assert!(hold(&*disk, &directory.identity));
            }
        }
    }

    #[test]
    fn a_later_version_in_either_file_is_refused_and_left_alone() {
        for name in [FILE, COPY] {
            let disk = Arc::default();
            let mut directory = open(&disk).unwrap();
            directory.raise_level(levels::NEWEST).unwrap();
            let mut identity = directory.identity;
            identity.version += 1;
            let seal = Some(Seal::new(&identity, 2).unwrap());
            let later = serde_json::to_vec_pretty(&Stored { identity, seal }).unwrap();
            set_text(&disk, name, &later);
            assert!(matches!(open(&disk), Err(DirectoryError::Newer(..))));
            assert_eq!(text(&disk, name), later);
        }
    }
}
