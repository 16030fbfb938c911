//! The kernel's limit on calls that it makes in the background: read-ahead, write-back and releases.
//!
//! The limit is for the whole mount, so calls for a group that is down would take all of it and stop every
//! other read. It is raised for as long as any are stuck.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::fs::{Mode, OFlags, open, openat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

use super::waiting::WaitingCalls;

/// The limit while nothing is stuck. It bounds the memory of writes that the client has yet to take.
pub const USUAL_BACKGROUND_LIMIT: u16 = 64;
/// A call that has waited this long is stuck.
const STUCK_TIME: Duration = Duration::from_secs(1);
/// Stuck writes are made up for only until they hold this many times the mount's buffer.
const STUCK_BUFFERS: u64 = 4;
/// The most threads that one change of the limit wakes.
const MOST_WAKES: u16 = 1024;
const CONNECTIONS: &str = "/sys/fs/fuse/connections";

/// One mount's limit on background calls.
pub struct BackgroundLimit {
    /// The connection's name in the control filesystem.
    connection: u32,
    buffer_bytes: u64,
    /// The limit that was last asked for, even if setting it failed.
    current: u16,
}

impl BackgroundLimit {
    pub fn new(connection: u32, buffer_bytes: u64) -> Self {
        Self { connection, buffer_bytes, current: USUAL_BACKGROUND_LIMIT }
    }

    /// Sets the limit by the calls that are stuck. It is called a few times a second.
    pub fn tick(&mut self, waiting: &WaitingCalls) {
        let mut room_bytes = STUCK_BUFFERS * self.buffer_bytes;
        let mut stuck: u16 = 0;
        for call in waiting.older_than(STUCK_TIME) {
            let Some(held_bytes) = call.background_bytes else { continue };
            if let Some(rest) = room_bytes.checked_sub(held_bytes) {
                room_bytes = rest;
                stuck = stuck.saturating_add(1);
            }
        }
        // Doubling lets the limit overtake a program that goes on asking for what is stuck.
        let limit = stuck.saturating_mul(2).saturating_add(USUAL_BACKGROUND_LIMIT);
        if limit == self.current {
            return;
        }
        tracing::debug!(stuck, limit, "changing the limit on background calls");
        if let Err(error) = self.set(limit) {
            tracing::warn!(%error, "cannot let other reads pass those that are stuck; mount fusectl on {CONNECTIONS}");
        }
        self.current = limit;
    }

    fn set(&self, limit: u16) -> io::Result<()> {
        let directory = self.open_directory()?;
        let write = |name: &str, value: u16| -> io::Result<()> {
            let file = openat(&directory, name, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())?;
            rustix::io::write(file, value.to_string().as_bytes())?;
            Ok(())
        };
        write("congestion_threshold", limit / 4 * 3)?;
        // Each write wakes only one of the threads that wait for room.
        for _ in 0..limit.saturating_sub(self.current).clamp(1, MOST_WAKES) {
            write("max_background", limit)?;
        }
        Ok(())
    }

    fn open_directory(&self) -> io::Result<OwnedFd> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        // A container seldom has the control filesystem, but root can mount one that only this process sees.
        let mount_own = || {
            let context = fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
            fsconfig_create(&context)?;
            fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())
        };
        let control = mount_own().or_else(|_| open(CONNECTIONS, flags, Mode::empty()))?;
        Ok(openat(control, self.connection.to_string(), flags, Mode::empty())?)
    }
}
