//! Finding the names of inodes. Only directories know their parents, so it reads every entry.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use bytes::Bytes;
use cpfs_proto::{FileKind, Finding};

use crate::store::{Rows, keys};

/// Gives each finding a volume and a path, once for each name that its inode has.
pub fn locate(rows: &Rows, findings: Vec<Finding>) -> io::Result<Vec<Finding>> {
    let wanted: BTreeSet<_> = findings.iter().map(|finding| finding.inode).collect();
    if wanted.is_empty() {
        return Ok(findings);
    }
    let mut names = BTreeMap::<u64, Vec<(u64, Bytes)>>::new();
    rows.each(keys::all_entries(), |key, entry| {
        if entry.kind == FileKind::Directory as u32 || wanted.contains(&entry.inode) {
            names.entry(entry.inode).or_default().push((key.number(0), key.name()));
        }
        Ok(())
    })?;
    let volumes = rows.scan(keys::volumes(), usize::MAX)?.into_iter();
    let roots: BTreeMap<_, _> =
        volumes.map(|(_, volume)| (volume.root, volume.spec.unwrap_or_default().name)).collect();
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
    Ok(located)
}
