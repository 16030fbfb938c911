//! Checks that the namespace agrees with itself. Every command keeps it so, so a finding means a
//! damaged store or a bug.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use cpfs_proto::{FileKind, Finding, Inode, PERMISSION_BITS};

use super::finding;
use crate::store::{Rows, keys};

/// What the entries say of an inode.
#[derive(Clone, Copy, Default)]
struct Counts {
    names: u32,
    subdirectories: u32,
    entries: u64,
}

pub fn check(rows: &Rows) -> io::Result<Vec<Finding>> {
    let mut findings = Vec::new();
    let counts = check_entries(rows, &mut findings)?;
    let volumes: BTreeMap<_, _> =
        rows.scan(keys::volumes(), usize::MAX)?.into_iter().map(|(_, it)| (it.id, it)).collect();
    let (mut totals, mut rooted) =
        (BTreeMap::<u64, (u64, u64)>::new(), volumes.values().map(|it| it.root).collect());
    rows.each(keys::inodes(0), |_, inode| {
        // A deleted volume is taken apart without keeping its counts.
        let Some(volume) = volumes.get(&inode.volume) else { return Ok(()) };
        let (number, total) = (inode.number, totals.entry(inode.volume).or_default());
        *total = (total.0 + 1, total.1 + inode.allocated);
        let mut require =
            |holds: bool, problem: &str| findings.extend((!holds).then(|| finding(number, problem)));
        let Counts { names, subdirectories, entries } = counts.get(&number).copied().unwrap_or_default();
        if inode.is(FileKind::Directory) && inode.links > 0 {
            require(
                names == u32::from(number != volume.root),
                "is a directory with the wrong number of names",
            );
            require(inode.links == subdirectories + 2, "has a wrong link count");
            require(is_rooted(rows, &inode, &mut rooted)?, "cannot be reached from its volume's root");
        } else {
            require(inode.links == names, "has a wrong link count");
        }
        require(inode.entries == entries, "has a wrong count of entries");
        require(inode.layout.is_some() == inode.is(FileKind::File), "has a layout only if it is not a file");
        require(
            rows.get(&keys::orphan(number))?.is_some() == (inode.links == 0),
            "is wrongly on or off the list of orphans",
        );
        let is_volatile = !inode.writers.is_empty() || inode.clearing.is_some();
        require(
            rows.get(&keys::volatile(number))?.is_some() == is_volatile,
            "is wrongly on or off the list of volatile files",
        );
        Ok(())
    })?;
    for volume in volumes.values().filter(|it| totals.get(&it.id) != Some(&(it.inodes, it.used_bytes))) {
        findings.push(finding(volume.root, "is the root of a volume whose totals are wrong"));
    }
    Ok(findings)
}

fn check_entries(rows: &Rows, findings: &mut Vec<Finding>) -> io::Result<BTreeMap<u64, Counts>> {
    let mut counts = BTreeMap::<u64, Counts>::new();
    rows.each(keys::all_entries(), |key, entry| {
        let (directory, is_directory) = (key.number(0), entry.kind == FileKind::Directory as u32);
        let volume =
            rows.get(&keys::inode(directory))?.filter(|it| it.is(FileKind::Directory)).map(|it| it.volume);
        let fits = |inode: Inode| {
            let has_parent = !is_directory || inode.parent == directory;
            Some(inode.volume) == volume && inode.mode & !PERMISSION_BITS == entry.kind && has_parent
        };
        if !rows.get(&keys::inode(entry.inode))?.is_some_and(fits)
            || rows.find(directory, &key.name()).ok() != Some(entry.inode)
        {
            findings.push(finding(entry.inode, "is missing, or not what its name says"));
        }
        counts.entry(entry.inode).or_default().names += 1;
        let parent = counts.entry(directory).or_default();
        (parent.entries, parent.subdirectories) =
            (parent.entries + 1, parent.subdirectories + u32::from(is_directory));
        Ok(())
    })?;
    Ok(counts)
}

/// `rooted` remembers the directories that are known to be.
fn is_rooted(rows: &Rows, directory: &Inode, rooted: &mut BTreeSet<u64>) -> io::Result<bool> {
    let (mut way, mut number) = (BTreeSet::new(), directory.number);
    while !rooted.contains(&number) {
        match rows.get(&keys::inode(number))? {
            Some(inode) if way.insert(number) => number = inode.parent,
            _ => return Ok(false),
        }
    }
    rooted.extend(way);
    Ok(true)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use cpfs_proto::command::Kind;
    use cpfs_proto::{Command, CreateVolume, EntryRecord, Found, VolumeSpec};

    use super::*;
    use crate::store::Store;

    #[test]
    fn a_dangling_name_and_a_wrong_count_are_found() {
        let store = Store::open(Arc::new(cpfs_disk::MemoryDisk::default())).unwrap();
        let (mut rows, spec) =
            (store.rows.write(), Some(VolumeSpec { name: "v".into(), ..VolumeSpec::default() }));
        for kind in [
            Kind::Found(Found::default()),
            Kind::CreateVolume(CreateVolume { spec, ..CreateVolume::default() }),
        ] {
            crate::state::apply(&mut rows, &Command { kind: Some(kind) }).unwrap();
        }
        assert_eq!(check(&rows).unwrap(), []);
        let key = rows.entry_key(rows.volume_named("v").unwrap().root, b"ghost").unwrap();
        rows.put(key, &EntryRecord { inode: 99, kind: FileKind::File as u32 });
        let found = super::super::paths::locate(&rows, check(&rows).unwrap()).unwrap();
        let found: Vec<_> = found.iter().map(|it| (&it.path[..], &*it.problem)).collect();
        assert_eq!(
            found,
            [
                (&b"/"[..], "has a wrong count of entries"),
                (b"/ghost", "is missing, or not what its name says")
            ]
        );
    }
}
