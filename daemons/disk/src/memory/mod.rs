//! A disk in memory that can fail, fill, hang and lose power. Killing a process cannot test a sync: its
//! pages survive.

mod content;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use rand::{Rng, RngExt};

use self::content::{Content, Flaw};
use crate::disk::{Disk, DiskFile};

const SIZE_BYTES: u64 = 1 << 40;
/// One in so many reads that must not wait is told that it would.
const CACHE_MISSES: u64 = 4;

/// A failure that strikes one change or sync, after a set number of them have been made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// That call and every later one fails, as when the machine stops in the middle of its work.
    Halt,
    /// That call fails. If it is a sync, the pages stay readable and no later sync writes them.
    Error,
}

/// The most that a disk's files may take.
#[derive(Clone, Copy)]
struct Limits {
    bytes: u64,
    files: u64,
}

/// The whole disk, which its open files share.
#[derive(Clone, Default)]
struct State {
    /// Each file's bytes, by a number that is never reused.
    files: BTreeMap<u64, Content>,
    last_file: u64,
    /// The names that a lookup sees, with their files' numbers.
    current: BTreeMap<String, u64>,
    /// The names that have reached the disk.
    durable: BTreeMap<String, u64>,
    /// The next fault, and how many changes succeed before it.
    fault: Option<(u32, Fault)>,
    is_halted: bool,
    is_full: bool,
    limits: Option<Limits>,
    is_hung: bool,
    cached_reads: u64,
}

/// A [`Disk`] in memory, whose faults a test chooses.
#[derive(Default)]
pub struct MemoryDisk(Arc<Mutex<State>>);

/// An open file of a [`MemoryDisk`].
struct MemoryFile {
    state: Arc<Mutex<State>>,
    number: u64,
}

fn failure() -> io::Error {
    rustix::io::Errno::IO.into()
}

fn no_space() -> io::Error {
    rustix::io::Errno::NOSPC.into()
}

impl State {
    fn check(&self) -> io::Result<()> {
        if self.is_halted { Err(failure()) } else { Ok(()) }
    }

    fn used_bytes(&self) -> u64 {
        self.current.values().filter_map(|file| self.files.get(file)).map(Content::allocated_bytes).sum()
    }

    fn free_bytes(&self) -> u64 {
        match self.limits {
            _ if self.is_full => 0,
            Some(limits) => limits.bytes.saturating_sub(self.used_bytes()),
            None => SIZE_BYTES,
        }
    }

    fn free_files(&self) -> u64 {
        self.limits.map_or(u64::MAX, |limits| limits.files.saturating_sub(self.current.len() as u64))
    }

    /// Counts one change or sync, and fails it if a fault is due.
    fn change(&mut self) -> io::Result<()> {
        self.check()?;
        match self.fault.take() {
            Some((0, fault)) => {
                self.is_halted = fault == Fault::Halt;
                return Err(failure());
            }
            Some((changes, fault)) => self.fault = Some((changes - 1, fault)),
            None => {}
        }
        Ok(())
    }

    fn sync(&mut self, files: Vec<u64>) -> io::Result<()> {
        let result = self.change();
        if self.is_halted {
            return result;
        }
        for file in files {
            if let Some(content) = self.files.get_mut(&file) {
                content.write_back(|| result.is_ok());
            }
        }
        result
    }
}

impl MemoryDisk {
    /// What the next process finds if only this one dies.
    pub fn after_crash(&self) -> Self {
        Self(Arc::new(Mutex::new(State {
            fault: None,
            is_halted: false,
            is_hung: false,
            ..self.0.lock().clone()
        })))
    }

    /// What the disk holds after a power cut: each unsynced name, length and sector is kept or lost.
    pub fn after_power_loss(&self, random: &mut impl Rng) -> Self {
        let disk = self.after_crash();
        let mut state = disk.0.lock();
        let State { files, current, durable, .. } = &mut *state;
        // The root folder goes as one, so that a rename there is whole.
        let keeps_root: bool = random.random();
        let mut survivors = BTreeMap::new();
        for name in current.keys().chain(durable.keys()).collect::<BTreeSet<_>>() {
            let is_kept = if folder_of(name).is_empty() { keeps_root } else { random.random() };
            let names = if is_kept { &*current } else { &*durable };
            if let Some(file) = names.get(name) {
                survivors.insert(name.clone(), *file);
            }
        }
        files.retain(|file, _| survivors.values().any(|survivor| survivor == file));
        for content in files.values_mut() {
            let odds = [0.0, 0.5, 0.9][random.random_range(0..3)];
            content.write_back(|| random.random_bool(odds));
            content.revert();
        }
        *current = survivors.clone();
        *durable = survivors;
        drop(state);
        disk
    }

    /// Lets this many more changes and syncs succeed, and gives the next one the fault.
    pub fn fail_after(&self, changes: u32, fault: Fault) {
        self.0.lock().fault = Some((changes, fault));
    }

    pub fn halt(&self) {
        self.0.lock().is_halted = true;
    }

    pub fn is_halted(&self) -> bool {
        self.0.lock().is_halted
    }

    /// While it is full, no file can grow.
    pub fn set_full(&self, is_full: bool) {
        self.0.lock().is_full = is_full;
    }

    /// Fills the disk with another program's files, but for this much. What is freed later can be used again.
    pub fn leave_free(&self, bytes: u64, files: u64) {
        let mut state = self.0.lock();
        let bytes = state.used_bytes().saturating_add(bytes);
        let files = (state.current.len() as u64).saturating_add(files);
        state.limits = Some(Limits { bytes, files });
    }

    /// Marks the disk as hung. No call here can wait, so it is for the test to hold back the work that would.
    pub fn set_hung(&self, is_hung: bool) {
        self.0.lock().is_hung = is_hung;
    }

    pub fn is_hung(&self) -> bool {
        self.0.lock().is_hung
    }

    /// Makes a byte read wrong, or fail to be read, until it is next written.
    pub fn spoil(&self, name: &str, offset: u64, is_unreadable: bool) {
        let State { files, current, .. } = &mut *self.0.lock();
        if let Some(content) = current.get(name).and_then(|file| files.get_mut(file)) {
            let flaw = if is_unreadable { Flaw::Unreadable } else { Flaw::ReadsWrong };
            content.flaws.insert(offset, flaw);
        }
    }

    /// Ends every fault but a halt.
    pub fn heal(&self) {
        let mut state = self.0.lock();
        state.fault = None;
        state.is_full = false;
        state.limits = None;
        state.is_hung = false;
        for content in state.files.values_mut() {
            content.flaws.clear();
        }
    }

    fn file(&self, number: u64) -> Box<dyn DiskFile> {
        Box::new(MemoryFile { state: self.0.clone(), number })
    }
}

fn folder_of(name: &str) -> &str {
    name.split_once('/').map_or("", |(folder, _)| folder)
}

impl Disk for MemoryDisk {
    fn open(&self, name: &str) -> io::Result<Option<Box<dyn DiskFile>>> {
        let state = self.0.lock();
        state.check()?;
        Ok(state.current.get(name).map(|number| self.file(*number)))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let mut state = self.0.lock();
        state.change()?;
        if state.free_files() == 0 && !state.current.contains_key(name) {
            return Err(no_space());
        }
        state.last_file += 1;
        let new = state.last_file;
        Ok(self.file(*state.current.entry(name.to_owned()).or_insert(new)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.change()?;
        let file = state.current.remove(from).ok_or(io::ErrorKind::NotFound)?;
        state.current.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.change()?;
        state.current.remove(name);
        Ok(())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let state = self.0.lock();
        state.check()?;
        let within = state.current.keys().filter_map(|name| match name.split_once('/') {
            Some((parent, _)) if folder.is_empty() => Some(parent),
            Some((parent, file)) if parent == folder => Some(file),
            None if folder.is_empty() => Some(name.as_str()),
            _ => None,
        });
        Ok(within.map(str::to_owned).collect::<BTreeSet<_>>().into_iter().collect())
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.change()?;
        let State { files, current, durable, .. } = &mut *state;
        durable.retain(|name, _| folder_of(name) != folder);
        let within = current.iter().filter(|(name, _)| folder_of(name) == folder);
        durable.extend(within.map(|(name, file)| (name.clone(), *file)));
        if files.len() > 2 * current.len() {
            let named: BTreeSet<_> = current.values().chain(durable.values()).collect();
            files.retain(|file, _| named.contains(file));
        }
        Ok(())
    }

    fn sync_everything(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        let files = state.current.values().copied().collect();
        state.sync(files)?;
        state.durable = state.current.clone();
        Ok(())
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let state = self.0.lock();
        state.check()?;
        Ok(if state.free_files() == 0 { 0 } else { state.free_bytes() })
    }

    fn unused_bytes(&self) -> io::Result<u64> {
        let state = self.0.lock();
        state.check()?;
        Ok(state.free_bytes())
    }

    fn free_files(&self) -> io::Result<u64> {
        let state = self.0.lock();
        state.check()?;
        Ok(state.free_files())
    }

    fn size_bytes(&self) -> io::Result<u64> {
        Ok(SIZE_BYTES)
    }
}

impl MemoryFile {
    fn content(&self) -> io::Result<MappedMutexGuard<'_, Content>> {
        let state = self.state.lock();
        state.check()?;
        Ok(MutexGuard::map(state, |state| state.files.entry(self.number).or_default()))
    }

    /// Begins a change that needs as much more space as `growth` says.
    fn change(&self, growth: impl FnOnce(&Content) -> u64) -> io::Result<MappedMutexGuard<'_, Content>> {
        self.state.lock().change()?;
        let growth = growth(&*self.content()?);
        if growth > 0 && growth > self.state.lock().free_bytes() {
            return Err(no_space());
        }
        self.content()
    }
}

impl DiskFile for MemoryFile {
    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.content()?.read(offset, length).ok_or_else(failure)
    }

    fn read_cached(&self, offset: u64, length: usize) -> io::Result<Option<Vec<u8>>> {
        let is_cached = {
            let mut state = self.state.lock();
            state.cached_reads += 1;
            !state.cached_reads.is_multiple_of(CACHE_MISSES)
        };
        if is_cached { self.read(offset, length).map(Some) } else { Ok(None) }
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(|content| content.growth(offset..offset + bytes.len() as u64))?.write(offset, bytes);
        Ok(())
    }

    fn allocate(&self, bytes: u64) -> io::Result<()> {
        self.change(|content| bytes.saturating_sub(content.allocated_bytes()))?.set_aside_bytes = bytes;
        Ok(())
    }

    fn clear(&self, range: Range<u64>) -> io::Result<()> {
        let length = self.length()?;
        if range.start >= length.min(range.end) {
            return Ok(());
        }
        if range.end >= length {
            return self.set_length(range.start);
        }
        self.change(|_| 0)?.punch(range);
        Ok(())
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.content()?.length())
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.change(|_| 0)?.set_length(length);
        Ok(())
    }

    fn allocated_bytes(&self) -> io::Result<u64> {
        Ok(self.content()?.allocated_bytes())
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        Ok(self.content()?.next_data(offset))
    }

    fn next_hole(&self, offset: u64) -> io::Result<u64> {
        Ok(self.content()?.next_hole(offset))
    }

    fn sync(&self) -> io::Result<()> {
        self.state.lock().sync(vec![self.number])
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    fn outcomes(disk: &MemoryDisk) -> BTreeSet<Vec<u8>> {
        let read = |seed| {
            let disk = disk.after_power_loss(&mut StdRng::seed_from_u64(seed));
            let bytes = disk.open("file").unwrap().unwrap().read(0, 1024).unwrap();
            vec![bytes[0], bytes[512]]
        };
        (0..100).map(read).collect()
    }

    #[test]
    fn unsynced_writes_are_lost_and_torn_and_a_failed_sync_is_not_made_good_by_the_next() {
        let disk = MemoryDisk::default();
        let file = disk.create("file").unwrap();
        file.write(0, &[1; 1024]).unwrap();
        disk.sync_everything().unwrap();
        file.write(0, &[2; 1024]).unwrap();
        assert_eq!(outcomes(&disk), [vec![1, 1], vec![1, 2], vec![2, 1], vec![2, 2]].into());

        disk.fail_after(0, Fault::Error);
        assert!(file.sync().is_err());
        file.sync().unwrap();
        assert_eq!((file.read(0, 1).unwrap(), outcomes(&disk)), (vec![2], [vec![1, 1]].into()));
    }
}
