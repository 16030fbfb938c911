//! A worker's descriptors and mappings, and the system calls that it makes on them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::IntoRawFd;
use std::path::Path;

use rustix::fs::{FallocateFlags, OFlags, SeekFrom, fallocate, fcntl_getfl, fcntl_setfl, seek, tell};

use super::call::{Access, Allocation, Call, Extra, Mode, Outcome, Target, path_of};
use super::mapping::Mapping;
use super::{holes, locks, transfer};
use crate::harness::noise;

/// What one worker has open, by slot.
#[derive(Default)]
pub struct OpenFiles {
    descriptors: BTreeMap<usize, File>,
    mappings: BTreeMap<usize, Mapping>,
}

impl OpenFiles {
    pub fn perform(&mut self, call: Call) -> Outcome {
        let mut outcome = Outcome::default();
        if let Err(error) = self.try_to_perform(call, &mut outcome) {
            outcome.summary.error = Some(error.to_string());
        }
        if let Some(file) = call.descriptor().and_then(|fd| self.descriptors.get(&fd)) {
            outcome.summary.offset = Some(tell(file).unwrap());
        }
        outcome
    }

    fn file(&self, fd: usize) -> &File {
        &self.descriptors[&fd]
    }

    fn try_to_perform(&mut self, call: Call, outcome: &mut Outcome) -> io::Result<()> {
        let summary = &mut outcome.summary;
        match call {
            Call::Open { fd, file, mode } => {
                self.descriptors.insert(fd, open(&path_of(Path::new("."), file), mode)?);
            }
            Call::Dup { fd, to } => {
                self.descriptors.insert(to, self.file(fd).try_clone()?);
            }
            Call::Close { fd } => close(self.descriptors.remove(&fd).unwrap())?,
            Call::SetAppend { fd, append } => {
                let mut flags = fcntl_getfl(self.file(fd))?;
                flags.set(OFlags::APPEND, append);
                fcntl_setfl(self.file(fd), flags)?;
            }
            Call::Read { fd, at, length } => {
                outcome.bytes = transfer::read(self.file(fd), at, length)?;
                summary.value = outcome.bytes.len() as u64;
            }
            Call::Write { fd, at, length, fill } => {
                summary.value = transfer::write(self.file(fd), at, &noise(fill, length as usize))?;
            }
            Call::SpliceIn { fd, at, length, fill } => {
                summary.value = transfer::splice_in(self.file(fd), at, &noise(fill, length as usize))?;
            }
            Call::Copy { by, from, to, length } => {
                let source = self.file(from.fd);
                let target = self.file(to.fd);
                summary.value = transfer::copy(by, source, from.at, target, to.at, length)?;
            }
            Call::Truncate { fd, size } => self.file(fd).set_len(size)?,
            Call::Allocate { fd, how, at, length } => fallocate(self.file(fd), flags_of(how), at, length)?,
            Call::Seek { fd, to } => summary.value = seek(self.file(fd), seek_from(to))?,
            Call::FindData { fd, from } => outcome.data_ranges = holes::find_data(self.file(fd), from)?,
            Call::Size { fd } => summary.value = self.file(fd).metadata()?.len(),
            Call::Sync { fd, data_only: true } => self.file(fd).sync_data()?,
            Call::Sync { fd, data_only: false } => self.file(fd).sync_all()?,
            Call::Flock { fd, kind } => locks::flock(self.file(fd), kind)?,
            Call::Lock { fd, owner, kind, at, length } => locks::set(self.file(fd), owner, kind, at, length)?,
            Call::TestLock { fd, kind, at, length } => {
                summary.conflict = locks::find_conflict(self.file(fd), kind, at, length)?;
            }
            Call::Map { map, fd, view } => {
                self.mappings.insert(map, Mapping::new(self.file(fd), view)?);
            }
            Call::Load { map, at, length } => outcome.bytes = self.mappings[&map].load(at, length),
            Call::Store { map, at, length, fill } => {
                self.mappings[&map].store(at, &noise(fill, length as usize));
            }
            Call::SyncMap { map } => self.mappings[&map].sync()?,
            Call::Unmap { map } => drop(self.mappings.remove(&map)),
        }
        Ok(())
    }
}

pub fn open(path: &Path, mode: Mode) -> io::Result<File> {
    let access = match mode.access {
        Access::ReadOnly => OFlags::RDONLY,
        Access::WriteOnly => OFlags::WRONLY,
        Access::ReadWrite => OFlags::RDWR,
    };
    let extra = match mode.extra {
        None => OFlags::empty(),
        Some(Extra::Append) => OFlags::APPEND,
        Some(Extra::Direct) => OFlags::DIRECT,
        Some(Extra::Truncate) => OFlags::TRUNC,
        Some(Extra::Sync) => OFlags::SYNC,
    };
    let flags = access | extra | OFlags::CREATE | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, 0o644.into())?.into())
}

/// Unlike dropping the file, this hears of an error in a deferred write.
#[allow(unsafe_code)]
fn close(file: File) -> io::Result<()> {
    let fd = file.into_raw_fd();
    // SAFETY: the descriptor is open, and nothing else owns it now.
    if unsafe { libc::close(fd) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub fn flags_of(allocation: Allocation) -> FallocateFlags {
    match allocation {
        Allocation::Grow => FallocateFlags::empty(),
        Allocation::KeepSize => FallocateFlags::KEEP_SIZE,
        Allocation::Punch => FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        Allocation::Zero => FallocateFlags::ZERO_RANGE,
        Allocation::ZeroKeepSize => FallocateFlags::ZERO_RANGE | FallocateFlags::KEEP_SIZE,
    }
}

fn seek_from(target: Target) -> SeekFrom {
    match target {
        Target::Start(offset) => SeekFrom::Start(offset),
        Target::Current(distance) => SeekFrom::Current(distance),
        Target::End(distance) => SeekFrom::End(distance),
    }
}
