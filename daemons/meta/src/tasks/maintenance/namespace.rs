//! Checks that a shard's part of the namespace agrees with itself. Every command keeps it so, so a finding means a
//! damaged store or a bug.

use std::collections::BTreeMap;
use std::io;

use cpfs_net::files::partition_of;
use cpfs_proto::cross_fact::Fact;
use cpfs_proto::{CrossFact, FileKind, Finding, Redirect, SplitStage, VolumeRecord};

use super::finding;
use crate::replicated::store::{Rows, keys};

/// What the entries say of an inode.
#[derive(Clone, Copy, Default)]
struct Counts {
    names: u32,
    subdirectories: u32,
    entries: u64,
}

/// Returns what is wrong, and what must be checked against the other shards.
pub fn check(rows: &Rows) -> io::Result<(Vec<Finding>, Vec<CrossFact>)> {
    let mut findings = Vec::new();
    let mut facts = Vec::new();
    let volumes: BTreeMap<_, _> =
        rows.scan(keys::volumes(), usize::MAX)?.into_iter().map(|(_, it)| (it.id, it)).collect();
    let counts = check_entries(rows, &volumes, &mut findings, &mut facts)?;
    let mut totals = BTreeMap::<u64, (u64, u64)>::new();
    rows.each(keys::inodes(0), |_, inode| {
        // A deleted volume is taken apart without keeping its counts.
        let Some(volume) = volumes.get(&inode.volume) else { return Ok(()) };
        let number = inode.number;
        let total = totals.entry(inode.volume).or_default();
        let is_local = rows.is_local(inode.number);
        *total = (total.0 + u64::from(is_local), total.1 + inode.allocated * inode.charged_copies());
        let mut require =
            |holds: bool, problem: &str| findings.extend((!holds).then(|| finding(number, problem)));
        let Counts { names, subdirectories, entries } = counts.get(&number).copied().unwrap_or_default();
        let fact = |fact| CrossFact {
            inode: number,
            kind: inode.entry().kind,
            parent: inode.parent,
            fact: Some(fact),
        };
        let mut due = inode.links;
        if inode.is(FileKind::Directory) && inode.links > 0 {
            due = u32::from(is_local && number != volume.root);
            require(inode.links == subdirectories + 2, "has a wrong link count");
            facts.push(fact(Fact::Partition(Redirect {
                directory: 0,
                partition: inode.partition,
                depth: inode.depth,
            })));
        }
        require(names <= due, "has a wrong link count");
        facts.extend((names < due).then(|| fact(Fact::ForeignNames(due - names))));
        require(inode.entries == entries, "has a wrong count of entries");
        require(!inode.is_in_transaction(), "is locked by no transaction");
        require(inode.layout.is_some() == inode.is(FileKind::File), "has a layout only if it is not a file");
        require(
            rows.get(&keys::orphan(number))?.is_some() == (inode.links == 0),
            "is wrongly on or off the list of orphans",
        );
        require(
            rows.get(&keys::behind(number))?.is_some() == inode.is_behind(),
            "is wrongly on or off the list of files that are behind",
        );
        let is_volatile = !inode.writers.is_empty() || inode.clearing.is_some();
        require(
            rows.get(&keys::volatile(number))?.is_some() == is_volatile,
            "is wrongly on or off the list of volatile files",
        );
        Ok(())
    })?;
    for volume in volumes
        .values()
        .filter(|it| totals.get(&it.id).copied().unwrap_or_default() != (it.inodes, it.used_bytes))
    {
        findings.push(finding(volume.root, "is the root of a volume whose totals are wrong"));
    }
    Ok((findings, facts))
}

fn check_entries(
    rows: &Rows,
    volumes: &BTreeMap<u64, VolumeRecord>,
    findings: &mut Vec<Finding>,
    facts: &mut Vec<CrossFact>,
) -> io::Result<BTreeMap<u64, Counts>> {
    let mut counts = BTreeMap::<u64, Counts>::new();
    rows.each(keys::all_entries(), |key, entry| {
        let number = key.number(0);
        let is_directory = entry.is(FileKind::Directory);
        let directory = rows.get(&keys::inode(number))?.filter(|it| it.is(FileKind::Directory));
        let is_left_out = match &directory {
            None => rows.get(&keys::construction(number))?.is_some(),
            Some(it) => {
                !volumes.contains_key(&it.volume)
                    || (it.split_stage() == SplitStage::Trimming && !partition_of(it).has(key.hash()))
            }
        };
        if is_left_out {
            return Ok(());
        }
        let volume = directory.map(|it| it.volume);
        let parent = if is_directory { number } else { 0 };
        let mut fits = volume.is_some() && rows.find(number, &key.name()).ok() == Some(entry.inode);
        if rows.is_local(entry.inode) {
            let inode = rows.get(&keys::inode(entry.inode))?;
            fits &=
                inode.is_some_and(|it| (Some(it.volume), it.entry(), it.parent) == (volume, entry, parent));
            counts.entry(entry.inode).or_default().names += 1;
        } else {
            facts.push(CrossFact {
                inode: entry.inode,
                kind: entry.kind,
                parent,
                fact: Some(Fact::IsNamed(true)),
            });
        }
        findings.extend((!fits).then(|| finding(entry.inode, "is missing, or not what its name says")));
        let own = counts.entry(number).or_default();
        (own.entries, own.subdirectories) = (own.entries + 1, own.subdirectories + u32::from(is_directory));
        Ok(())
    })?;
    Ok(counts)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use cpfs_proto::command::Kind;
    use cpfs_proto::{Command, CreateVolume, EntryRecord, Found, VolumeSpec};

    use super::*;
    use crate::replicated::store::Store;
    use crate::tasks::maintenance::paths;

    #[test]
    fn a_dangling_name_and_a_wrong_count_are_found() {
        let store = Store::open(Arc::new(cpfs_disk::MemoryDisk::default()), 0).unwrap();
        let mut rows = store.rows.write();
        let spec = Some(VolumeSpec { name: "v".into(), ..VolumeSpec::default() });
        for kind in [
            Kind::Found(Found::default()),
            Kind::CreateVolume(CreateVolume { spec, ..CreateVolume::default() }),
        ] {
            crate::replicated::state::apply(&mut rows, &Command { kind: Some(kind) }).unwrap();
        }
        assert_eq!(check(&rows).unwrap().0, []);
        let key = rows.entry_key(rows.volume_named("v").unwrap().root, b"ghost").unwrap();
        rows.put(key, &EntryRecord { inode: 99, kind: FileKind::File as u32 });
        let names = paths::names(&rows, &[99].into()).unwrap();
        let volumes = vec![rows.volume_named("v").unwrap()];
        let found = paths::locate(names, volumes, check(&rows).unwrap().0);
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
