//! The checks of the namespace that need more than one shard's rows: names that lead to other shards,
//! directories' partitions, and their ways to a root.

use std::collections::{BTreeMap, BTreeSet};

use cpfs_layout::partitions::{Partition, PartitionMap};
use cpfs_proto::cross_fact::Fact;
use cpfs_proto::{CrossFact, Finding};

use super::finding;

/// Of a directory, whose parent is 0 if it is a root.
#[derive(Default)]
struct Shape {
    parent: u64,
    partitions: Vec<Partition>,
}

pub fn check(facts: &[CrossFact]) -> Vec<Finding> {
    let mut balances = BTreeMap::<_, i64>::new();
    let mut shapes = BTreeMap::<u64, Shape>::new();
    for CrossFact { inode, kind, parent, fact } in facts.iter().copied() {
        match fact {
            Some(Fact::IsNamed(_)) => *balances.entry((inode, kind, parent)).or_default() -= 1,
            Some(Fact::ForeignNames(count)) => {
                *balances.entry((inode, kind, parent)).or_default() += i64::from(count)
            }
            Some(Fact::Partition(own)) => {
                let shape = shapes.entry(inode).or_default();
                shape.parent = shape.parent.max(parent);
                shape.partitions.push(Partition::new(own.partition, own.depth));
            }
            None => {}
        }
    }
    let unbalanced = balances.into_iter().filter(|(_, balance)| *balance != 0);
    let mut findings: Vec<_> = unbalanced
        .map(|((inode, ..), balance)| {
            finding(
                inode,
                if balance > 0 { "has a wrong link count" } else { "is missing, or not what its name says" },
            )
        })
        .collect();
    let mut rooted = BTreeSet::from([0]);
    for (number, shape) in &shapes {
        let mut map = PartitionMap::default();
        let mut partitions = shape.partitions.clone();
        partitions.iter().for_each(|partition| _ = map.learn(*partition));
        partitions.sort_by_key(|partition| partition.index);
        findings.extend(
            (map.all() != partitions).then(|| finding(*number, "has partitions that do not fit together")),
        );
        let mut way = BTreeSet::new();
        let mut next = Some(*number);
        while let Some(number) = next.filter(|number| !rooted.contains(number) && way.insert(*number)) {
            next = shapes.get(&number).map(|shape| shape.parent);
        }
        match next.is_some_and(|end| rooted.contains(&end)) {
            true => rooted.extend(way),
            false => findings.push(finding(*number, "cannot be reached from its volume's root")),
        }
    }
    findings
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
