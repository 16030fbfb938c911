//! Finding the paths of inodes. Only directories know their parents, so it reads every entry.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_net::striping::files::partition_of;
use cpfs_proto::{Entry, FileKind, Finding, TaskEvent, VolumeRecord};

use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::replicated::store::{Rows, keys};
use crate::tasks::shards::Emitter;

/// One name of an inode.
struct Name {
    directory: InodeNumber,
    name: Bytes,
}

/// A volume's name, and a path within it. Both are empty for an inode that no root leads to.
#[derive(Default)]
struct Location {
    volume: String,
    path: Bytes,
}

/// As much of the namespace as it takes to make some paths.
struct Tree {
    names: BTreeMap<InodeNumber, Vec<Name>>,
    /// Each volume's name, by its root.
    roots: BTreeMap<InodeNumber, String>,
}

/// This shard's share: sends what [`names`] finds.
pub async fn send_names(
    context: &LeaderContext,
    wanted: BTreeSet<InodeNumber>,
    emitter: Emitter,
) -> Result<(), Failure> {
    let rows = context.copy_rows();
    let names = context.host().blocking(move || names(&rows, &wanted)).await?;
    emitter.emit_all(names, |names| TaskEvent { names, ..TaskEvent::default() }).await;
    Ok(())
}

/// This shard's entries that lead to a wanted inode, or to any directory.
pub fn names(rows: &Rows, wanted: &BTreeSet<InodeNumber>) -> io::Result<Vec<Entry>> {
    let mut names = Vec::new();
    rows.each(keys::all_entries(), |key, entry| {
        // A partition that is splitting can hold entries that are not its own.
        if (entry.is(FileKind::Directory) || wanted.contains(&entry.inode()))
            && let Some(directory) = rows.get(&keys::inode(key.directory()))?
            && partition_of(&directory).has(key.hash())
        {
            names.push(Entry { directory: key.directory().0, name: key.name(), inode: entry.inode });
        }
        Ok(())
    })?;
    Ok(names)
}

/// Gives each finding a volume and a path, once for each name that its inode has.
pub fn locate(entries: Vec<Entry>, volumes: Vec<VolumeRecord>, findings: Vec<Finding>) -> Vec<Finding> {
    let tree = Tree::new(entries, volumes);
    let mut located = Vec::new();
    for finding in findings {
        // Also for inode 0, to which a damaged entry may lead.
        let mut locations = tree.locations_of(InodeNumber(finding.inode));
        if locations.is_empty() {
            locations.push(Location::default());
        }
        for Location { volume, path } in locations {
            located.push(Finding { volume, path, ..finding.clone() });
        }
    }
    located.sort_by(|one, other| (&one.volume, &one.path).cmp(&(&other.volume, &other.path)));
    located
}

impl Tree {
    fn new(entries: Vec<Entry>, volumes: Vec<VolumeRecord>) -> Self {
        let mut names = BTreeMap::<InodeNumber, Vec<Name>>::new();
        for entry in entries {
            let name = Name { directory: entry.directory(), name: entry.name };
            names.entry(InodeNumber(entry.inode)).or_default().push(name);
        }
        let mut roots = BTreeMap::new();
        for volume in volumes {
            roots.insert(volume.root(), volume.spec.unwrap_or_default().name);
        }
        Self { names, roots }
    }

    fn locations_of(&self, inode: InodeNumber) -> Vec<Location> {
        let names = self.names.get(&inode).into_iter().flatten();
        let mut locations: Vec<_> = names.filter_map(|name| self.location_of(name)).collect();
        if let Some(volume) = self.roots.get(&inode) {
            locations.push(Location { volume: volume.clone(), path: Bytes::from_static(b"/") });
        }
        locations
    }

    fn location_of(&self, name: &Name) -> Option<Location> {
        let upwards = std::iter::successors(Some(name), |name| self.names.get(&name.directory)?.first());
        // The bound is for a namespace so damaged that it has a loop.
        let steps: Vec<_> = upwards.take(self.names.len() + 1).collect();
        let volume = self.roots.get(&steps.last()?.directory)?.clone();
        let mut path = Vec::new();
        for step in steps.iter().rev() {
            path.push(b'/');
            path.extend_from_slice(&step.name);
        }
        Some(Location { volume, path: path.into() })
    }
}

#[cfg(test)]
mod tests {
    use cpfs_proto::VolumeSpec;

    use super::*;

    #[test]
    fn a_finding_gets_the_path_of_its_entry_even_if_that_leads_to_inode_0() {
        for inode in [7, 0] {
            let spec = Some(VolumeSpec { name: "v".into(), ..VolumeSpec::default() });
            let volume = VolumeRecord { root: 2, spec, ..VolumeRecord::default() };
            let entry = Entry { directory: volume.root().0, name: "name".into(), inode };
            let finding = Finding { inode, ..Finding::default() };
            let located = Finding { volume: "v".into(), path: "/name".into(), ..finding.clone() };
            assert_eq!(locate(vec![entry], vec![volume], vec![finding]), [located]);
        }
    }
}
