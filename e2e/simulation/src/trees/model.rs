//! What a tree of names must be, and what each change to it must do.

use std::collections::BTreeMap;

use cpfs_client::{Attributes, Errno, FileKind, RenameMode};

use crate::chance::{below, one_in, one_of};

const LETTERS: usize = 7;
const ENTRIES: usize = 24;

/// One letter for each level. The top's is empty.
pub type Path = Vec<u8>;

/// A file or a directory in the model.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thing {
    /// 0 if its creation was not acknowledged.
    pub inode: u64,
    pub mode: u32,
}

pub type Model = BTreeMap<Path, Thing>;

/// A call that changes a tree.
#[derive(Clone, Debug)]
pub enum Change {
    Create(Path, FileKind),
    Link(Path, Path),
    Remove(Path, bool),
    Rename(Path, Path, RenameMode),
    SetMode(Path, u32),
}

impl Thing {
    fn is_directory(self) -> bool {
        FileKind::of_mode(self.mode) == Some(FileKind::Directory)
    }
}

pub fn require(holds: bool, errno: Errno) -> Result<(), Errno> {
    if holds { Ok(()) } else { Err(errno) }
}

fn children<'a>(model: &'a Model, parent: &'a [u8]) -> impl Iterator<Item = &'a Thing> {
    model
        .iter()
        .filter(move |(path, _)| path.split_last().is_some_and(|(_, above)| above == parent))
        .map(|(_, thing)| thing)
}

fn require_removable(model: &Model, path: &Path, as_directory: bool) -> Result<(), Errno> {
    let thing = model.get(path).ok_or(Errno::NOENT)?;
    require(thing.is_directory() == as_directory, if as_directory { Errno::NOTDIR } else { Errno::ISDIR })?;
    require(children(model, path).next().is_none(), Errno::NOTEMPTY)
}

impl Change {
    pub fn draw(model: &Model) -> Self {
        let directories: Vec<_> =
            model.iter().filter(|(_, it)| it.is_directory()).map(|(path, _)| path.clone()).collect();
        let any = || [one_of(&directories), vec![b'a' + below(LETTERS) as u8]].concat();
        let known = model.keys().nth(1 + below(model.len())).cloned().unwrap_or_else(any);
        let is_directory = model.get(&known).is_some_and(|thing| thing.is_directory());
        match below(12) {
            0..5 if model.len() < ENTRIES => {
                Self::Create(any(), one_of(&[FileKind::Directory, FileKind::Fifo, FileKind::Fifo]))
            }
            5 if model.contains_key(&known) && !is_directory => Self::Link(known, any()),
            0..7 => Self::Remove(known, is_directory != one_in(10)),
            7 => Self::SetMode(one_of(&directories), below(0o777) as u32),
            _ => Self::Rename(
                known,
                any(),
                one_of(&[RenameMode::Replace, RenameMode::Replace, RenameMode::Exchange]),
            ),
        }
    }

    pub fn apply(&self, mut model: Model) -> Result<Model, Errno> {
        match self {
            Self::Create(path, kind) => require(
                model.insert(path.clone(), Thing { inode: 0, mode: *kind as u32 }).is_none(),
                Errno::EXIST,
            )?,
            Self::Link(from, to) => require(model.insert(to.clone(), model[from]).is_none(), Errno::EXIST)?,
            Self::Remove(path, as_directory) => {
                require_removable(&model, path, *as_directory)?;
                model.remove(path);
            }
            Self::SetMode(path, mode) => drop(
                model.entry(path.clone()).and_modify(|thing| thing.mode = FileKind::Directory as u32 | mode),
            ),
            Self::Rename(from, to, mode) => return renamed(model, from, to, *mode == RenameMode::Exchange),
        }
        Ok(model)
    }
}

fn renamed(mut model: Model, from: &Path, to: &Path, exchanges: bool) -> Result<Model, Errno> {
    let moved = *model.get(from).ok_or(Errno::NOENT)?;
    let target = model.get(to).copied();
    require(!exchanges || target.is_some(), Errno::NOENT)?;
    if target == Some(moved) {
        return Ok(model);
    }
    require(!(to.starts_with(from) || exchanges && from.starts_with(to)), Errno::INVAL)?;
    if target.is_some() && !exchanges {
        require_removable(&model, to, moved.is_directory())?;
        model.remove(to);
    }
    let swap = |path: Path| {
        [(from, to), (to, from)]
            .iter()
            .find_map(|(old, new)| Some([new, path.strip_prefix(&old[..])?].concat()))
            .unwrap_or(path)
    };
    Ok(model.into_iter().map(|(path, thing)| (swap(path), thing)).collect())
}

pub fn fits(model: &Model, found: &BTreeMap<Path, Attributes>) -> bool {
    let is_as_modelled = |((path, thing), found): ((&Path, &Thing), &Attributes)| {
        let links = match thing.is_directory() {
            true => 2 + children(model, path).filter(|child| child.is_directory()).count(),
            false => model.values().filter(|other| other.inode == thing.inode).count(),
        };
        [0, found.inode].contains(&thing.inode) && (thing.mode, links) == (found.mode, found.links as usize)
    };
    model.keys().eq(found.keys()) && model.iter().zip(found.values()).all(is_as_modelled)
}
