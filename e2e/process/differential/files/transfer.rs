//! The system calls that move bytes through descriptors.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;
use std::ptr;

use rustix::fs::{SeekFrom, copy_file_range, seek, sendfile};

use super::call::{Copier, PAGE};

/// A part of `space` that starts on a page, as `O_DIRECT` needs.
fn aligned_buffer(space: &mut Vec<u8>, length: usize) -> &mut [u8] {
    space.resize(length + PAGE as usize, 0);
    let start = space.as_ptr().align_offset(PAGE as usize);
    &mut space[start..start + length]
}

/// One `read`, or one `pread`.
pub fn read(mut file: &File, at: Option<u64>, length: u64) -> io::Result<Vec<u8>> {
    let mut space = Vec::new();
    let buffer = aligned_buffer(&mut space, length as usize);
    let count = match at {
        Some(at) => file.read_at(buffer, at)?,
        None => file.read(buffer)?,
    };
    Ok(buffer[..count].to_vec())
}

/// One `write`, or one `pwrite`.
pub fn write(mut file: &File, at: Option<u64>, bytes: &[u8]) -> io::Result<u64> {
    let mut space = Vec::new();
    let buffer = aligned_buffer(&mut space, bytes.len());
    buffer.copy_from_slice(bytes);
    let count = match at {
        Some(at) => file.write_at(buffer, at)?,
        None => file.write(buffer)?,
    };
    Ok(count as u64)
}

/// Writes through a pipe. The bytes must fit in one page, which is all that a pipe is sure to hold.
pub fn splice_in(file: &File, at: u64, bytes: &[u8]) -> io::Result<u64> {
    let (reader, mut writer) = io::pipe()?;
    writer.write_all(bytes)?;
    drain(&reader, file, at, bytes.len())?;
    Ok(bytes.len() as u64)
}

/// Copies until `length` or the end of the source, because filesystems differ in how much one call copies.
pub fn copy(by: Copier, source: &File, from: u64, target: &File, to: u64, length: u64) -> io::Result<u64> {
    let mut copied = 0;
    while copied < length {
        let mut from = from + copied;
        let mut to = to + copied;
        let left = (length - copied) as usize;
        let count = match by {
            Copier::CopyFileRange => copy_file_range(source, Some(&mut from), target, Some(&mut to), left)?,
            Copier::Sendfile => {
                seek(target, SeekFrom::Start(to))?;
                sendfile(target, source, Some(&mut from), left)?
            }
            Copier::Splice => {
                let (reader, writer) = io::pipe()?;
                let count = splice(source, Some(from), &writer, None, left)?;
                drain(&reader, target, to, count)?;
                count
            }
        };
        if count == 0 {
            break;
        }
        copied += count as u64;
    }
    Ok(copied)
}

/// Moves `length` bytes, which are already in the pipe, to a file.
fn drain(pipe: &io::PipeReader, file: &File, at: u64, length: usize) -> io::Result<()> {
    let mut moved = 0;
    while moved < length {
        match splice(pipe, None, file, Some(at + moved as u64), length - moved)? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            count => moved += count,
        }
    }
    Ok(())
}

#[allow(unsafe_code)]
fn splice(
    source: impl AsFd,
    from: Option<u64>,
    target: impl AsFd,
    to: Option<u64>,
    length: usize,
) -> io::Result<usize> {
    let source = source.as_fd().as_raw_fd();
    let target = target.as_fd().as_raw_fd();
    let mut from = from.map(u64::cast_signed);
    let mut to = to.map(u64::cast_signed);
    let from = from.as_mut().map_or(ptr::null_mut(), ptr::from_mut);
    let to = to.as_mut().map_or(ptr::null_mut(), ptr::from_mut);
    // SAFETY: both descriptors are open, and each pointer is null or points to a local variable.
    let count = unsafe { libc::splice(source, from, target, to, length, 0) };
    usize::try_from(count).map_err(|_| io::Error::last_os_error())
}
