//! What is known of a directory that has split. Each partition has its own record, lease and names.

use std::collections::{BTreeMap, BTreeSet};

use cpfs_layout::InodeNumber;
use cpfs_layout::partitions::{Partition, PartitionMap, shard_of};
use cpfs_net::files::partition_of;
use cpfs_proto::Inode;
use cpfs_proto::request::Operation;
use futures::future::join_all;

use crate::cache::Node;
use crate::names::Names;
use crate::{Attributes, Client, Kernel, State};

#[derive(Default)]
pub(crate) struct Partitions {
    pub map: PartitionMap,
    /// By shard. The first partition is the node itself.
    pub others: BTreeMap<u8, Part>,
}

#[derive(Default)]
pub(crate) struct Part {
    pub inode: Inode,
    /// Present while it is leased.
    pub names: Option<Box<Names>>,
}

impl Node {
    pub fn part(&self, shard: u8) -> Option<&Part> {
        self.partitions.as_ref()?.others.get(&shard)
    }

    pub fn learn(&mut self, partition: Partition) {
        if partition.depth > 0 {
            self.partitions.get_or_insert_default().map.learn(partition);
        }
    }

    /// The partitions after the first, with their shards, and their records if we have them. The records are
    /// followed and not the map, so that no entry is counted on both sides of a split.
    pub fn other_parts(&self) -> Vec<(u8, Option<&Part>)> {
        let mut found = Vec::new();
        let mut unread: Vec<_> =
            partition_of(&self.inode).children().filter(|_| self.inode.links > 0).collect();
        while let Some(Partition { index, .. }) = unread.pop() {
            let shard = shard_of(InodeNumber(self.inode.number), index);
            let part = self.part(shard).filter(|part| part.inode.partition == index);
            unread.extend(part.iter().flat_map(|part| partition_of(&part.inode).children()));
            found.push((shard, part));
        }
        found
    }
}

impl State {
    pub fn take_part(&mut self, shard: u8, inode: Inode, leased: bool, kernel: &dyn Kernel) {
        let Some(node) = self.nodes.get_mut(&inode.number) else {
            return self.session.link(shard).forgotten.push(inode.number);
        };
        node.learn(partition_of(&inode));
        let part = node.partitions.get_or_insert_default().others.entry(shard).or_default();
        if leased {
            part.names.get_or_insert_default().note(&part.inode, &inode);
        } else if part.names.take().is_some() {
            kernel.forget_attributes(inode.number);
        }
        // The first partition's are the ones that are read.
        part.inode = Inode { xattrs: Vec::new(), ..inode };
    }

    pub fn end_part_lease(&mut self, shard: u8, directory: u64, kernel: &dyn Kernel) {
        let partitions = self.nodes.get_mut(&directory).and_then(|node| node.partitions.as_mut());
        if let Some(part) = partitions.and_then(|partitions| partitions.others.get_mut(&shard)) {
            part.names = None;
            kernel.forget_attributes(directory);
        }
    }

    pub fn forget_parts(&mut self, directory: u64) {
        let partitions = self.nodes.get_mut(&directory).and_then(|node| node.partitions.take());
        for shard in partitions.into_iter().flat_map(|partitions| partitions.others.into_keys()) {
            self.session.link(shard).forgotten.push(directory);
        }
    }

    pub fn add_parts(&self, node: &Node, attributes: &mut Attributes) {
        for (shard, part) in node.other_parts() {
            let lease_left =
                part.and_then(|part| part.names.as_ref()).map(|_| self.session.lease_left(shard));
            attributes.lifetime = attributes.lifetime.min(lease_left.unwrap_or_default());
            if let Some(Part { inode, .. }) = part {
                attributes.links = attributes.links.saturating_add(inode.links.saturating_sub(2));
                attributes.mtime = inode.mtime.map_or(attributes.mtime, |it| it.max(attributes.mtime));
                attributes.ctime = inode.ctime.map_or(attributes.ctime, |it| it.max(attributes.ctime));
            }
        }
    }

    /// The shards of those partitions, after the first, whose records cannot be trusted.
    pub fn unleased_parts(&self, inode: u64) -> Vec<u8> {
        let parts = self.nodes.get(&inode).into_iter().flat_map(|node| node.other_parts());
        let is_leased = |shard, part: Option<&Part>| {
            part.is_some_and(|it| it.names.is_some()) && self.session.has_lease(shard)
        };
        parts.filter(|(shard, part)| !is_leased(*shard, *part)).map(|(shard, _)| shard).collect()
    }
}

impl Client {
    /// Reads each such record once. One that is missing has been removed with its directory.
    pub(crate) async fn gather(&self, inode: u64) {
        let mut asked = BTreeSet::new();
        loop {
            let calls: Vec<_> = {
                let mut state = self.state.lock();
                let due = state.unleased_parts(inode).into_iter().filter(|shard| asked.insert(*shard));
                due.map(|shard| state.session.call(shard, Operation::GetAttributes(inode))).collect()
            };
            if join_all(calls).await.is_empty() {
                return;
            }
        }
    }
}
