//! Write leases, and changes of a file's size or content that the metadata service carries out.
//!
//! A file's *lease generation* rises whenever earlier writers must be fenced off the data servers. To *clear*
//! a range is to zero or drop it there, after a truncation or a punch. To *recover* a file is to fence it and
//! find its end, after it has lost a writer.
//!
//! The coordinator proposes these commands only when they can succeed. But a deposed coordinator's proposal
//! can still be committed, so each is checked again here, and refused with EAGAIN.

use cpfs_proto::{
    Allocate, BeginWrite, ByteRange, Cleared, FileKind, Inode, Recovered, Retry, WriteReport, Written,
};
use rustix::io::Errno;

use super::writers::{self, Writer};
use super::{Applier, Result, require};
use crate::replicated::store::keys;

impl Applier<'_> {
    pub(super) fn begin_write(&mut self, begin: &BeginWrite) -> Result {
        let mut inode = self.inode(begin.inode())?;
        require_file(&inode)?;
        let can_share = !begin.exclusive && !inode.exclusive && !writers::has_lost(&inode);
        require(inode.clearing.is_none() && (inode.writers.is_empty() || can_share), Retry::Busy)?;
        if begin.exclusive {
            self.add_exclusive_writer(&mut inode);
        } else {
            self.add_writer(&mut inode);
        }
        tracing::debug!(
            inode = %inode.number(),
            session = ?self.session,
            inode.exclusive,
            inode.lease_generation,
            "a write lease begins"
        );
        self.save(&mut inode);
        Ok(())
    }

    /// Gives the command's session the lease of a file that has no writer. The caller saves the inode.
    pub(super) fn add_exclusive_writer(&mut self, inode: &mut Inode) {
        debug_assert!(inode.writers.is_empty(), "an exclusive lease has one writer");
        self.add_writer(inode);
        inode.exclusive = true;
    }

    fn add_writer(&mut self, inode: &mut Inode) {
        if inode.writers.is_empty() {
            inode.lease_generation += 1;
        }
        writers::add(inode, self.own_writer());
        // Shared writers' bytes could reach two copies in different orders.
        inode.exclusive = inode.copies().len() > 1;
        self.rows.put(keys::volatile(inode.number()), &());
    }

    /// The writer that the command acts as. With no session, that is the lost one.
    fn own_writer(&self) -> Writer {
        self.session.map_or(Writer::Lost, Writer::Live)
    }

    pub(super) fn end_writes(&mut self, reports: &[WriteReport]) -> Result {
        for report in reports {
            self.end_write(report)?;
        }
        Ok(())
    }

    /// Ends the session's lease, if it has one. Without a report of success, the file is left to be recovered.
    fn end_write(&mut self, report: &WriteReport) -> Result {
        let own = self.own_writer();
        let Some(mut inode) = self.rows.get(&keys::inode(report.inode()))? else { return Ok(()) };
        if !writers::of(&inode).any(|writer| writer == own) {
            return Ok(());
        }
        match report.written {
            Some(written) if !report.failed && written.end <= inode.most_bytes() => {
                tracing::debug!(inode = %inode.number(), writer = ?own, written.end, "a write lease ends");
                self.record_written(&mut inode, written)?;
                writers::remove(&mut inode, own);
                self.save_released(&mut inode);
            }
            _ => self.lose_writer(&mut inode, own),
        }
        Ok(())
    }

    /// Puts the lost writer in place of one that gave up or died, and saves the inode.
    pub(super) fn lose_writer(&mut self, inode: &mut Inode, writer: Writer) {
        tracing::debug!(inode = %inode.number(), ?writer, "a file has lost a writer, and needs recovery");
        writers::remove(inode, writer);
        writers::add(inode, Writer::Lost);
        self.save(inode);
    }

    pub(super) fn finish_recovery(&mut self, recovered: &Recovered) -> Result {
        let mut inode = self.any_inode(recovered.inode())?;
        let is_same_lease = inode.lease_generation == recovered.lease_generation;
        require(writers::needs_recovery(&inode) && is_same_lease, Retry::Overtaken)?;
        // The lost writer may have left the other copies different from the one that was read.
        self.outdate_copies(&mut inode, |index| index != recovered.copy)?;
        let mut written = recovered.written.unwrap_or_default();
        written.end = written.end.min(inode.most_bytes());
        // The data servers do not hear of a time that is set by hand.
        if written.mtime <= inode.mtime_set_at.or(inode.mtime) {
            written.mtime = None;
        }
        self.record_written(&mut inode, written)?;
        inode.writers.clear();
        inode.lease_generation += 1;
        // Whatever lies past the end was never synced, and its parity cannot be trusted.
        inode.clearing = Some(ByteRange { start: inode.written_end, end: u64::MAX });
        tracing::debug!(inode = %inode.number(), inode.written_end, inode.lease_generation, "a file is recovered");
        self.save_released(&mut inode);
        Ok(())
    }

    /// Sets a file's size. The caller saves the inode.
    pub(super) fn resize(&mut self, inode: &mut Inode, size: u64) -> Result {
        require_file(inode)?;
        require(size <= inode.most_bytes(), Errno::FBIG)?;
        self.require_no_other_writer(inode)?;
        if size < inode.size {
            self.begin_clearing(inode, ByteRange { start: size, end: u64::MAX })?;
            inode.written_end = inode.written_end.min(size);
            self.set_allocated(inode, inode.allocated)?;
        }
        inode.size = size;
        Ok(())
    }

    pub(super) fn allocate(&mut self, allocate: &Allocate) -> Result {
        let mut inode = self.inode(allocate.inode())?;
        let range = allocate.range.ok_or(Errno::INVAL)?;
        require(range.start < range.end, Errno::INVAL)?;
        require(range.end <= inode.most_bytes(), Errno::FBIG)?;
        let size = if allocate.grow { inode.size.max(range.end) } else { inode.size };
        if allocate.zero || size > inode.size {
            inode.mtime = self.now;
            inode.mtime_set_at = self.now;
        }
        self.resize(&mut inode, size)?;
        if allocate.zero {
            self.begin_clearing(&mut inode, range)?;
        }
        inode.ctime = self.now;
        self.save(&mut inode);
        Ok(())
    }

    /// The range is committed before it is cleared, so whoever leads next finishes the work.
    fn begin_clearing(&mut self, inode: &mut Inode, range: ByteRange) -> Result {
        require(inode.writers.is_empty(), Retry::Busy)?;
        if range.start < inode.written_end {
            tracing::debug!(inode = %inode.number(), range.start, range.end, "a range is to be cleared");
            inode.clearing = Some(range);
            inode.lease_generation += 1;
            self.rows.put(keys::volatile(inode.number()), &());
        }
        Ok(())
    }

    pub(super) fn finish_clearing(&mut self, cleared: &Cleared) -> Result {
        let mut inode = self.any_inode(cleared.inode())?;
        let is_same_lease = inode.lease_generation == cleared.lease_generation;
        require(inode.clearing.is_some() && is_same_lease, Retry::Overtaken)?;
        inode.clearing = None;
        self.outdate_copies(&mut inode, |index| cleared.outdated.contains(&index))?;
        self.set_allocated(&mut inode, cleared.allocated)?;
        tracing::debug!(inode = %inode.number(), "a range has been cleared");
        self.save_released(&mut inode);
        Ok(())
    }

    pub(super) fn require_no_other_writer(&self, inode: &Inode) -> Result {
        let own = self.own_writer();
        require(inode.clearing.is_none() && writers::of(inode).all(|writer| writer == own), Retry::Busy)
    }

    /// Brings the size, the times and the volume's totals up to date with what was written.
    fn record_written(&mut self, inode: &mut Inode, written: Written) -> Result {
        inode.absorb(&Written { allocated: 0, ..written });
        self.set_allocated(inode, written.allocated)
    }

    /// Saves a file whose writer or clearing has ended. If that was the last, it is no longer volatile.
    fn save_released(&mut self, inode: &mut Inode) {
        if inode.writers.is_empty() {
            inode.exclusive = false;
            if inode.clearing.is_none() {
                self.rows.remove(keys::volatile(inode.number()));
            }
        }
        self.save(inode);
    }
}

fn require_file(inode: &Inode) -> Result {
    require(inode.is(FileKind::File), if inode.is(FileKind::Directory) { Errno::ISDIR } else { Errno::INVAL })
}
