//! The checks of the namespace that need more than one shard's rows: names that lead to other shards,
//! directories' partitions, and their ways to a root.

use std::collections::{BTreeMap, BTreeSet};

use cpfs_layout::InodeNumber;
use cpfs_layout::partitions::{Partition, PartitionMap};
use cpfs_proto::cross_fact::Fact;
use cpfs_proto::{CrossFact, Finding};

use super::files::finding;

/// An inode as both its record and its names must describe it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Named {
    inode: InodeNumber,
    kind: u32,
    parent: Option<InodeNumber>,
}

/// A directory as all the shards have it.
#[derive(Default)]
struct Directory {
    /// A root has none.
    parent: Option<InodeNumber>,
    partitions: Vec<Partition>,
}

pub fn check(facts: &[CrossFact]) -> Vec<Finding> {
    // The names that each inode expects on other shards, less those that are there.
    let mut missing_names = BTreeMap::<Named, i64>::new();
    let mut directories = BTreeMap::<InodeNumber, Directory>::new();
    for stated in facts {
        let named =
            Named { inode: stated.inode(), kind: stated.kind, parent: InodeNumber::nonzero(stated.parent) };
        match stated.fact {
            Some(Fact::IsNamed(_)) => *missing_names.entry(named).or_default() -= 1,
            Some(Fact::ForeignNames(count)) => *missing_names.entry(named).or_default() += i64::from(count),
            Some(Fact::Partition(own)) => {
                let directory = directories.entry(named.inode).or_default();
                directory.parent = directory.parent.max(named.parent);
                directory.partitions.push(Partition::new(own.partition, own.depth));
            }
            None => {}
        }
    }

    let mut findings = Vec::new();
    for (named, missing) in missing_names {
        match missing {
            0 => {}
            1.. => findings.push(finding(named.inode, "has a wrong link count")),
            ..0 => findings.push(finding(named.inode, "is missing, or not what its name says")),
        }
    }
    let mut reachable = BTreeSet::new();
    for (&number, directory) in &directories {
        if !fit_together(&directory.partitions) {
            findings.push(finding(number, "has partitions that do not fit together"));
        }
        match way_to_root(number, &directories, &reachable) {
            Some(way) => reachable.extend(way),
            None => findings.push(finding(number, "cannot be reached from its volume's root")),
        }
    }
    findings
}

/// Whether each hash is in exactly one of the partitions.
fn fit_together(partitions: &[Partition]) -> bool {
    let mut map = PartitionMap::default();
    for partition in partitions {
        map.learn(*partition);
    }
    let mut sorted = partitions.to_vec();
    sorted.sort_by_key(|partition| partition.index);
    map.all() == sorted
}

/// The directories from `start` up to a root, or up to one that is known to be reachable. `None` if a parent is
/// missing, or the way has a loop.
fn way_to_root(
    start: InodeNumber,
    directories: &BTreeMap<InodeNumber, Directory>,
    reachable: &BTreeSet<InodeNumber>,
) -> Option<BTreeSet<InodeNumber>> {
    let mut way = BTreeSet::new();
    let mut next = Some(start);
    while let Some(number) = next
        && !reachable.contains(&number)
    {
        if !way.insert(number) {
            return None;
        }
        next = directories.get(&number)?.parent;
    }
    Some(way)
}

#[cfg(test)]
mod tests {
    use cpfs_proto::Redirect;

    use super::*;

    fn problems(facts: &[(u64, u64, Fact)]) -> Vec<(u64, String)> {
        let facts: Vec<_> = facts
            .iter()
            .map(|&(inode, parent, fact)| CrossFact { inode, kind: 0, parent, fact: Some(fact) })
            .collect();
        check(&facts).into_iter().map(|finding| (finding.inode, finding.problem)).collect()
    }

    fn partition(partition: u32, depth: u32) -> Fact {
        Fact::Partition(Redirect { directory: 0, partition, depth })
    }

    #[test]
    fn a_lost_name_a_missing_partition_and_a_loop_are_found() {
        let sound = [
            (1, 0, partition(0, 1)),
            (1, 0, partition(1, 1)),
            (2, 1, partition(0, 0)),
            (2, 1, Fact::IsNamed(true)),
            (2, 1, Fact::ForeignNames(1)),
        ];
        assert_eq!(problems(&sound), []);
        assert_eq!(problems(&sound[..4]), [(2, "is missing, or not what its name says".to_owned())]);
        assert_eq!(problems(&sound[..1]), [(1, "has partitions that do not fit together".to_owned())]);
        assert_eq!(problems(&[(3, 4, partition(0, 0)), (4, 3, partition(0, 0))]).len(), 2);
    }
}
