//! Finding the names of inodes. Only directories know their parents, so it reads every entry.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use bytes::Bytes;
use cpfs_net::files::partition_of;
use cpfs_proto::{Entry, FileKind, Finding, TaskEvent, VolumeRecord};

use super::LeaderContext;
use crate::failure::Failure;
use crate::replicated::store::{Rows, keys};
use crate::tasks::shards::Emitter;

pub async fn send_names(context: &LeaderContext, inodes: Vec<u64>, emitter: Emitter) -> Result<(), Failure> {
    let rows = context.rows();
    let wanted = inodes.into_iter().collect();
    let names = context.active.peers.host.blocking(move || names(&rows, &wanted)).await?;
    emitter.emit_all(names, |names| TaskEvent { names, ..TaskEvent::default() }).await;
    Ok(())
}

/// Those on this shard of the wanted inodes, and of every directory.
pub fn names(rows: &Rows, wanted: &BTreeSet<u64>) -> io::Result<Vec<Entry>> {
    let mut names = Vec::new();
    rows.each(keys::all_entries(), |key, entry| {
        if (entry.is(FileKind::Directory) || wanted.contains(&entry.inode))
            && rows.get(&keys::inode(key.number(0)))?.is_some_and(|it| partition_of(&it).has(key.hash()))
        {
            names.push(Entry { directory: key.number(0), name: key.name(), inode: entry.inode });
        }
        Ok(())
    })?;
    Ok(names)
}

/// Gives each finding a volume and a path, once for each name that its inode has.
pub fn locate(entries: Vec<Entry>, volumes: Vec<VolumeRecord>, findings: Vec<Finding>) -> Vec<Finding> {
    let mut names = BTreeMap::<u64, Vec<(u64, Bytes)>>::new();
    entries
        .into_iter()
        .for_each(|entry| names.entry(entry.inode).or_default().push((entry.directory, entry.name)));
    let roots: BTreeMap<_, _> =
        volumes.into_iter().map(|volume| (volume.root, volume.spec.unwrap_or_default().name)).collect();
    let place = |name: &(u64, Bytes)| {
        // The bound is for a namespace so damaged that it has a loop.
        let upwards = std::iter::successors(Some(name), |(directory, _)| names.get(directory)?.first());
        let steps: Vec<_> = upwards.take(names.len() + 1).collect();
        let path: Vec<u8> = steps.iter().rev().flat_map(|(_, name)| [b"/", &name[..]].concat()).collect();
        Some((roots.get(&steps.last()?.0)?.clone(), Bytes::from(path)))
    };
    let mut located = Vec::new();
    for finding in findings {
        let as_root = roots.get(&finding.inode).map(|volume| (volume.clone(), Bytes::from_static(b"/")));
        let mut places: Vec<_> =
            names.get(&finding.inode).into_iter().flatten().filter_map(place).chain(as_root).collect();
        places.resize(places.len().max(1), Default::default());
        located.extend(places.into_iter().map(|(volume, path)| Finding { volume, path, ..finding.clone() }));
    }
    located.sort_by(|one, other| (&one.volume, &one.path).cmp(&(&other.volume, &other.path)));
    located
}
