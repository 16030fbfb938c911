//! Checks that a shard's part of the namespace agrees with itself. Every command keeps it so, so a finding means a
//! damaged store or a bug.
//!
//! What one shard cannot settle alone it states as a *fact*, a `CrossFact`, for `cross_shard.rs` to check.

use std::collections::BTreeMap;
use std::io;

use cpfs_layout::{InodeNumber, VolumeNumber};
use cpfs_net::striping::files::partition_of;
use cpfs_proto::cross_fact::Fact;
use cpfs_proto::{CrossFact, EntryRecord, FileKind, Finding, Inode, Redirect, SplitStage, VolumeRecord};

use super::files::finding;
use crate::replicated::store::keys::EntryKey;
use crate::replicated::store::{Rows, keys};

/// The result of checking one shard.
#[derive(Default)]
pub struct Report {
    pub findings: Vec<Finding>,
    /// What must be checked against the other shards.
    pub facts: Vec<CrossFact>,
}

/// The counts that this shard's entries give an inode.
#[derive(Clone, Copy, Default)]
struct Counts {
    names: u32,
    subdirectories: u32,
    entries: u64,
}

/// The totals that this shard's inodes give a volume.
#[derive(Clone, Copy, Default)]
struct Totals {
    inodes: u64,
    used_bytes: u64,
}

/// A check in progress. It goes through the entries, then the inodes, and then the volumes.
struct Check<'a> {
    rows: &'a Rows,
    volumes: BTreeMap<VolumeNumber, VolumeRecord>,
    counts: BTreeMap<InodeNumber, Counts>,
    totals: BTreeMap<VolumeNumber, Totals>,
    report: Report,
}

pub fn check(rows: &Rows) -> io::Result<Report> {
    let volumes = rows.scan(keys::volumes(), usize::MAX)?;
    let mut check = Check {
        rows,
        volumes: volumes.into_iter().map(|(_, volume)| (volume.id(), volume)).collect(),
        counts: BTreeMap::new(),
        totals: BTreeMap::new(),
        report: Report::default(),
    };
    rows.each(keys::all_entries(), |key, entry| check.check_entry(&key, entry))?;
    rows.each(keys::inodes(0), |_, inode| check.check_inode(&inode))?;
    check.check_volumes();
    Ok(check.report)
}

impl Report {
    fn require(&mut self, holds: bool, inode: InodeNumber, problem: &str) {
        if !holds {
            self.findings.push(finding(inode, problem));
        }
    }

    fn state(&mut self, inode: &Inode, fact: Fact) {
        let kind = inode.entry().kind;
        self.facts.push(CrossFact { inode: inode.number, kind, parent: inode.parent, fact: Some(fact) });
    }
}

impl Check<'_> {
    fn check_entry(&mut self, key: &EntryKey, entry: EntryRecord) -> io::Result<()> {
        let rows = self.rows;
        let directory =
            rows.get(&keys::inode(key.directory()))?.filter(|inode| inode.is(FileKind::Directory));
        if self.is_left_out(key, directory.as_ref())? {
            return Ok(());
        }
        let volume = directory.map(|directory| directory.volume());
        let is_directory = entry.is(FileKind::Directory);
        // Only a directory records its parent.
        let parent = if is_directory { key.directory().0 } else { 0 };
        let mut fits = volume.is_some()
            && rows
                .look_up(key.directory(), &key.name())
                .is_ok_and(|found| found == InodeNumber::nonzero(entry.inode));
        if rows.is_local(entry.inode()) {
            fits &= rows.get(&keys::inode(entry.inode()))?.is_some_and(|inode| {
                Some(inode.volume()) == volume && inode.entry() == entry && inode.parent == parent
            });
            self.counts.entry(entry.inode()).or_default().names += 1;
        } else {
            let fact = Some(Fact::IsNamed(true));
            self.report.facts.push(CrossFact { inode: entry.inode, kind: entry.kind, parent, fact });
        }
        self.report.require(fits, entry.inode(), "is missing, or not what its name says");
        let counts = self.counts.entry(key.directory()).or_default();
        counts.entries += 1;
        counts.subdirectories += u32::from(is_directory);
        Ok(())
    }

    /// Whether an entry is of a deleted volume, or is a split's copy of one that another partition answers for.
    fn is_left_out(&self, key: &EntryKey, directory: Option<&Inode>) -> io::Result<bool> {
        let Some(directory) = directory else {
            return Ok(self.rows.get(&keys::construction(key.directory()))?.is_some());
        };
        let is_given_away =
            directory.split_stage() == SplitStage::Trimming && !partition_of(directory).has(key.hash());
        Ok(is_given_away || !self.volumes.contains_key(&directory.volume()))
    }

    fn check_inode(&mut self, inode: &Inode) -> io::Result<()> {
        // A deleted volume is taken apart without keeping its counts.
        let Some(volume) = self.volumes.get(&inode.volume()) else { return Ok(()) };
        let rows = self.rows;
        let report = &mut self.report;
        let number = inode.number();
        let is_local = rows.is_local(number);
        let totals = self.totals.entry(inode.volume()).or_default();
        totals.inodes += u64::from(is_local);
        totals.used_bytes += inode.allocated * inode.charged_copies();

        let counts = self.counts.get(&number).copied().unwrap_or_default();
        let mut due_names = inode.links;
        if inode.is(FileKind::Directory) && inode.links > 0 {
            // A directory's one name is due to its first partition, and a root has none.
            due_names = u32::from(is_local && number != volume.root());
            report.require(inode.links == counts.subdirectories + 2, number, "has a wrong link count");
            let partition = Redirect { directory: 0, partition: inode.partition, depth: inode.depth };
            report.state(inode, Fact::Partition(partition));
        }
        report.require(counts.names <= due_names, number, "has a wrong link count");
        if counts.names < due_names {
            report.state(inode, Fact::ForeignNames(due_names - counts.names));
        }

        let mut require = |holds, problem| report.require(holds, number, problem);
        require(inode.entries == counts.entries, "has a wrong count of entries");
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
    }

    fn check_volumes(&mut self) {
        for (number, volume) in &self.volumes {
            let totals = self.totals.get(number).copied().unwrap_or_default();
            let is_right = totals.inodes == volume.inodes && totals.used_bytes == volume.used_bytes;
            self.report.require(is_right, volume.root(), "is the root of a volume whose totals are wrong");
        }
    }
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
        assert_eq!(check(&rows).unwrap().findings, []);
        let key = rows.entry_key(rows.volume_named("v").unwrap().root(), b"ghost").unwrap();
        rows.put(key, &EntryRecord { inode: 99, kind: FileKind::File as u32 });
        let names = paths::names(&rows, &[InodeNumber(99)].into()).unwrap();
        let volumes = vec![rows.volume_named("v").unwrap()];
        let found = paths::locate(names, volumes, check(&rows).unwrap().findings);
        let found: Vec<_> = found.iter().map(|finding| (&finding.path[..], &*finding.problem)).collect();
        assert_eq!(
            found,
            [
                (&b"/"[..], "has a wrong count of entries"),
                (b"/ghost", "is missing, or not what its name says")
            ]
        );
    }
}
