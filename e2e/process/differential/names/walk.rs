//! A call in the model, taken in the steps in which Linux takes it.
//!
//! Even on a local filesystem, only a call's last step is atomic. It first *walks* each path to its parent
//! directory, one name at a time, and `link` also looks up its source. Other calls may come in between.

use rustix::io::Errno;

use super::call::{Call, Inode, Kind, Outcome, Rename};
use super::model::{Entry, ROOT, Tree};

/// How far a call has come.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Walk {
    /// For each path, the directory that has been reached. The entry's name is all the rest of the path.
    entries: Vec<Entry>,
    /// The source of a `link`, once it has been looked up.
    source: Option<Inode>,
}

/// Whether a call has more to do after a step that did not fail.
#[derive(PartialEq, Eq)]
pub enum Step {
    Continues,
    Succeeded,
}

impl Walk {
    pub fn new(call: Call, tree: &Tree) -> Self {
        let mut entries = Vec::new();
        for place in call.places() {
            let mut entry = Entry { directory: ROOT, name: place };
            // No racing call changes the root's own names, so the time of this step does not matter.
            descend(&mut entry, tree).unwrap();
            entries.push(entry);
        }
        Self { entries, source: None }
    }

    /// Whether the next step only looks a name up, which it does without the directory's lock.
    pub fn is_walking(&self, call: Call) -> bool {
        let lacks_source = matches!(call, Call::Link(..)) && self.source.is_none();
        lacks_source || self.entries.iter().any(|entry| entry.name.contains('/'))
    }

    /// The name that the call is to make or replace. A kernel looks that one up even if it has it in its cache.
    pub fn target(&self, call: Call) -> Option<Entry> {
        match call {
            Call::Unlink(_) | Call::Rmdir(_) | Call::Rename(_, _, Rename::Exchange) => None,
            Call::Make(..) | Call::Link(..) | Call::Rename(..) => self.entries.last().copied(),
        }
    }

    /// Takes the call's next step. An error ends the call.
    pub fn step(&mut self, call: Call, tree: &mut Tree) -> Result<Step, Errno> {
        for entry in &mut self.entries {
            if entry.name.contains('/') {
                descend(entry, tree)?;
                return Ok(Step::Continues);
            }
            if matches!(call, Call::Link(..)) && self.source.is_none() {
                self.source = Some(tree.lookup(*entry)?);
                return Ok(Step::Continues);
            }
        }
        match call {
            Call::Make(_, inode) => tree.make(self.entries[0], inode)?,
            Call::Unlink(_) => tree.unlink(self.entries[0])?,
            Call::Rmdir(_) => tree.rmdir(self.entries[0])?,
            Call::Link(..) => tree.link(self.source.unwrap(), self.entries[1])?,
            Call::Rename(_, _, variety) => tree.rename(self.entries[0], self.entries[1], variety)?,
        }
        Ok(Step::Succeeded)
    }
}

/// Takes all of a call's steps, with nothing in between.
pub fn apply(call: Call, tree: &mut Tree) -> Outcome {
    let mut walk = Walk::new(call, tree);
    while walk.step(call, tree)? == Step::Continues {}
    Ok(())
}

/// Moves into the next directory on a path, if there is one.
fn descend(entry: &mut Entry, tree: &Tree) -> Outcome {
    let Some((name, rest)) = entry.name.split_once('/') else { return Ok(()) };
    let inode = tree.lookup(Entry { directory: entry.directory, name })?;
    match inode.kind {
        Kind::Directory => *entry = Entry { directory: inode, name: rest },
        Kind::File => return Err(Errno::NOTDIR),
        // Every symbolic link dangles.
        Kind::Symlink => return Err(Errno::NOENT),
    }
    Ok(())
}
