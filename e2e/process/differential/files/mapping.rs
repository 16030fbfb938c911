//! Memory mappings of files.

use std::fs::File;
use std::{io, ptr};

use rustix::mm::{MapFlags, MsyncFlags, ProtFlags, mmap, msync, munmap};

use super::call::View;

/// A mapping, which is unmapped when this goes. An access past the end of the file kills the worker.
pub struct Mapping {
    start: *mut u8,
    view: View,
}

#[allow(unsafe_code)]
impl Mapping {
    pub fn new(file: &File, view: View) -> io::Result<Self> {
        let protection = if view.writable { ProtFlags::READ | ProtFlags::WRITE } else { ProtFlags::READ };
        let sharing = if view.shared { MapFlags::SHARED } else { MapFlags::PRIVATE };
        // SAFETY: the kernel chooses the address, so the mapping replaces nothing.
        let start =
            unsafe { mmap(ptr::null_mut(), view.length as usize, protection, sharing, file, view.at) }?;
        Ok(Self { start: start.cast(), view })
    }

    /// The address of these bytes of the file, which must all be mapped.
    fn address(&self, at: u64, length: u64) -> *mut u8 {
        assert!(self.view.at <= at && at + length <= self.view.at + self.view.length);
        self.start.wrapping_add((at - self.view.at) as usize)
    }

    pub fn load(&self, at: u64, length: u64) -> Vec<u8> {
        let mut bytes = vec![0; length as usize];
        // SAFETY: the bytes are mapped, and no other worker changes them during this call.
        unsafe { ptr::copy_nonoverlapping(self.address(at, length), bytes.as_mut_ptr(), bytes.len()) };
        bytes
    }

    pub fn store(&self, at: u64, bytes: &[u8]) {
        assert!(self.view.writable);
        let address = self.address(at, bytes.len() as u64);
        // SAFETY: the bytes are mapped for writing, and no other worker uses them during this call.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), address, bytes.len()) };
    }

    pub fn sync(&self) -> io::Result<()> {
        // SAFETY: the range is exactly this mapping.
        Ok(unsafe { msync(self.start.cast(), self.view.length as usize, MsyncFlags::SYNC) }?)
    }
}

#[allow(unsafe_code)]
impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is exactly this mapping, and no reference into it exists.
        unsafe { munmap(self.start.cast(), self.view.length as usize) }.unwrap();
    }
}
