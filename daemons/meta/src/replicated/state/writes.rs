//! Write leases, and changes of a file's size or content that the metadata service carries out.
//!
//! The coordinator proposes these only when they can succeed. But a deposed coordinator's proposal
//! can still be committed, so each is checked again here, and refused with EAGAIN.

use cpfs_layout::limits::FILE_BYTES;
use cpfs_proto::{
    Allocate, BeginWrite, ByteRange, Cleared, FileKind, Inode, Recovered, WriteReport, Written,
};
use rustix::io::Errno;

use super::{Change, LOST_WRITER, Result, require};
use crate::replicated::store::keys;

impl Change<'_> {
    pub(super) fn begin_write(&mut self, begin: &BeginWrite) -> Result {
        let mut inode = self.inode(begin.inode)?;
        require_file(&inode)?;
        let can_share = !begin.exclusive && !inode.exclusive && !inode.writers.contains(&LOST_WRITER);
        require(inode.clearing.is_none() && (inode.writers.is_empty() || can_share), Errno::AGAIN)?;
        self.add_writer(&mut inode, begin.exclusive);
        self.save(&mut inode);
        Ok(())
    }

    pub(super) fn add_writer(&mut self, inode: &mut Inode, exclusive: bool) {
        inode.lease_generation += u64::from(inode.writers.is_empty());
        inode.writers.retain(|writer| *writer != self.session);
        inode.writers.push(self.session);
        // Shared writers' bytes could reach two copies in different orders.
        inode.exclusive = exclusive || inode.copies().len() > 1;
        self.rows.put(keys::volatile(inode.number), &());
    }

    pub(super) fn end_write(&mut self, report: &WriteReport) -> Result {
        let inode = self.rows.get(&keys::inode(report.inode))?;
        let Some(mut inode) = inode.filter(|inode| inode.writers.contains(&self.session)) else {
            return Ok(());
        };
        match report.written.filter(|written| !report.failed && written.end <= FILE_BYTES) {
            None => self.lose_writer(&mut inode, self.session),
            Some(written) => {
                self.absorb(&mut inode, written)?;
                inode.writers.retain(|writer| *writer != self.session);
                self.save_settled(&mut inode);
            }
        }
        Ok(())
    }

    pub(super) fn lose_writer(&mut self, inode: &mut Inode, session: u64) {
        inode.writers.retain(|writer| *writer != session && *writer != LOST_WRITER);
        inode.writers.push(LOST_WRITER);
        self.save(inode);
    }

    pub(super) fn recovered(&mut self, recovered: &Recovered) -> Result {
        let mut inode = self.rows.get(&keys::inode(recovered.inode))?.ok_or(Errno::STALE)?;
        require(
            inode.writers == [LOST_WRITER] && inode.lease_generation == recovered.lease_generation,
            Errno::AGAIN,
        )?;
        self.outdate_copies(&mut inode, |index| index != recovered.copy)?;
        let mut written = recovered.written.unwrap_or_default();
        written.end = written.end.min(FILE_BYTES);
        // The data servers do not hear of a time that is set by hand.
        written.mtime = written.mtime.filter(|mtime| Some(*mtime) > inode.mtime_set_at.or(inode.mtime));
        self.absorb(&mut inode, written)?;
        inode.writers.clear();
        inode.lease_generation += 1;
        // Whatever lies past the end was never synced, and its parity cannot be trusted.
        inode.clearing = Some(ByteRange { start: inode.written_end, end: u64::MAX });
        self.save_settled(&mut inode);
        Ok(())
    }

    pub(super) fn resize(&mut self, inode: &mut Inode, size: u64) -> Result {
        require_file(inode)?;
        require(size <= FILE_BYTES, Errno::FBIG)?;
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
        let mut inode = self.inode(allocate.inode)?;
        let range = allocate.range.filter(|range| range.start < range.end).ok_or(Errno::INVAL)?;
        require(range.end <= FILE_BYTES, Errno::FBIG)?;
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

    pub(super) fn cleared(&mut self, cleared: &Cleared) -> Result {
        let mut inode = self.rows.get(&keys::inode(cleared.inode))?.ok_or(Errno::STALE)?;
        require(
            inode.clearing.take().is_some() && inode.lease_generation == cleared.lease_generation,
            Errno::AGAIN,
        )?;
        self.outdate_copies(&mut inode, |index| cleared.outdated.contains(&index))?;
        self.set_allocated(&mut inode, cleared.allocated)?;
        self.save_settled(&mut inode);
        Ok(())
    }

    pub(super) fn require_no_other_writer(&self, inode: &Inode) -> Result {
        require(
            inode.clearing.is_none() && inode.writers.iter().all(|writer| *writer == self.session),
            Errno::AGAIN,
        )
    }

    /// The intent is committed first, so whoever leads next finishes the work.
    fn begin_clearing(&mut self, inode: &mut Inode, range: ByteRange) -> Result {
        require(inode.writers.is_empty(), Errno::AGAIN)?;
        if range.start < inode.written_end {
            inode.clearing = Some(range);
            inode.lease_generation += 1;
            self.rows.put(keys::volatile(inode.number), &());
        }
        Ok(())
    }

    fn absorb(&mut self, inode: &mut Inode, written: Written) -> Result {
        inode.absorb(&Written { allocated: 0, ..written });
        self.set_allocated(inode, written.allocated)
    }

    fn save_settled(&mut self, inode: &mut Inode) {
        inode.exclusive &= !inode.writers.is_empty();
        if inode.writers.is_empty() && inode.clearing.is_none() {
            self.rows.remove(keys::volatile(inode.number));
        }
        self.save(inode);
    }
}

fn require_file(inode: &Inode) -> Result {
    require(inode.is(FileKind::File), if inode.is(FileKind::Directory) { Errno::ISDIR } else { Errno::INVAL })
}
