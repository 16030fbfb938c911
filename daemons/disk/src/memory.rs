//! A disk in memory that can lose power. Killing a process cannot test a sync: its pages survive.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::{Rng, RngExt};

use crate::{Disk, DiskFile};

const SECTOR_BYTES: usize = 512;

#[derive(Default)]
struct Content {
    current: Vec<u8>,
    durable: Vec<u8>,
}

#[derive(Clone, Default)]
struct MemoryFile(Arc<Mutex<Content>>);

#[derive(Default)]
struct Names {
    current: BTreeMap<String, MemoryFile>,
    durable: BTreeMap<String, MemoryFile>,
}

#[derive(Default)]
pub struct MemoryDisk(Mutex<Names>);

impl MemoryDisk {
    /// What the disk holds after a power cut: each unsynced name, length and sector is kept or lost.
    pub fn after_power_loss(&self, random: &mut impl Rng) -> Self {
        let names = self.0.lock();
        let mut survivors = BTreeMap::new();
        for name in names.current.keys().chain(names.durable.keys()).collect::<BTreeSet<_>>() {
            let Some(file) = if random.random() { &names.current } else { &names.durable }.get(name) else {
                continue;
            };
            let content = file.0.lock();
            let mut bytes =
                vec![0; if random.random() { content.current.len() } else { content.durable.len() }];
            for (index, sector) in bytes.chunks_mut(SECTOR_BYTES).enumerate() {
                let source = if random.random() { &content.current } else { &content.durable };
                let source = source.get(index * SECTOR_BYTES..).unwrap_or_default();
                let length = source.len().min(sector.len());
                sector[..length].copy_from_slice(&source[..length]);
            }
            let content = Content { current: bytes.clone(), durable: bytes };
            survivors.insert(name.clone(), MemoryFile(Arc::new(Mutex::new(content))));
        }
        Self(Mutex::new(Names { current: survivors.clone(), durable: survivors }))
    }
}

fn folder_of(name: &str) -> &str {
    name.split_once('/').map_or("", |(folder, _)| folder)
}

impl Disk for MemoryDisk {
    fn open(&self, name: &str) -> io::Result<Option<Box<dyn DiskFile>>> {
        Ok(self.0.lock().current.get(name).map(|file| Box::new(file.clone()) as _))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(self.0.lock().current.entry(name.to_owned()).or_default().clone()))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.lock().current.remove(name);
        Ok(())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let names = self.0.lock();
        let within = names.current.keys().filter_map(|name| match name.split_once('/') {
            Some((parent, _)) if folder.is_empty() => Some(parent),
            Some((parent, file)) => (parent == folder).then_some(file),
            None => folder.is_empty().then_some(name.as_str()),
        });
        Ok(within.map(str::to_owned).collect::<BTreeSet<_>>().into_iter().collect())
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        let Names { current, durable } = &mut *self.0.lock();
        durable.retain(|name, _| folder_of(name) != folder);
        durable.extend(current.clone().into_iter().filter(|(name, _)| folder_of(name) == folder));
        Ok(())
    }

    fn sync_everything(&self) -> io::Result<()> {
        let mut names = self.0.lock();
        names.durable = names.current.clone();
        names.current.values().try_for_each(DiskFile::sync)
    }

    fn free_bytes(&self) -> io::Result<u64> {
        Ok(u64::MAX)
    }
}

impl DiskFile for MemoryFile {
    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let content = self.0.lock();
        let rest = content.current.get(offset as usize..).unwrap_or_default();
        Ok(rest[..length.min(rest.len())].to_vec())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (current, end) = (&mut self.0.lock().current, offset as usize + bytes.len());
        current.extend_from_slice(&vec![0; end.saturating_sub(current.len())]);
        current[offset as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn clear(&self, range: Range<u64>) -> io::Result<()> {
        let current = &mut self.0.lock().current;
        match current.get_mut(range.start as usize..range.end as usize) {
            Some(within) => within.fill(0),
            None => current.truncate(range.start as usize),
        }
        Ok(())
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.0.lock().current.len() as u64)
    }

    fn allocated_bytes(&self) -> io::Result<u64> {
        self.length()
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        Ok((offset < self.length()?).then_some(offset))
    }

    fn sync(&self) -> io::Result<()> {
        let mut content = self.0.lock();
        content.durable = content.current.clone();
        Ok(())
    }
}
