//! Typed readers of the fields that hold an inode's, a session's or a volume's number.
//!
//! Protobuf has only `u64`. Each field that is listed here gets a method of the same name, so that
//! `create.directory()` is an [`InodeNumber`]. Where 0 stands for none, the method returns an `Option`.

use cpfs_layout::{InodeNumber, SessionNumber, VolumeNumber};

macro_rules! readers {
    (Option<$id:ident> for $($message:ident.$field:ident,)+) => {$(
        impl crate::$message {
            pub fn $field(&self) -> Option<$id> {
                $id::nonzero(self.$field)
            }
        }
    )+};
    ([$id:ident] for $($message:ident.$field:ident,)+) => {$(
        impl crate::$message {
            pub fn $field(&self) -> impl ExactSizeIterator<Item = $id> + Clone {
                self.$field.iter().copied().map($id)
            }
        }
    )+};
    ($id:ident for $($message:ident.$field:ident,)+) => {$(
        impl crate::$message {
            pub fn $field(&self) -> $id {
                $id(self.$field)
            }
        }
    )+};
}

readers! {
    InodeNumber for
    Allocate.inode,
    BeginWrite.inode,
    ChangePartition.directory,
    CheckParity.inode,
    Cleared.inode,
    Construct.directory,
    Create.directory,
    CrossFact.inode,
    DiscardRecord.inode,
    DiscardedCopy.inode,
    DropStripes.inode,
    Entry.directory,
    EntryRecord.inode,
    Fence.inode,
    Filled.inode,
    ForfeitedFile.inode,
    HandleRow.inode,
    HeldInode.inode,
    Inode.number,
    InventoryFile.inode,
    JournalBlock.inode,
    JournalState.inode,
    ListedEntry.inode,
    Lock.inode,
    MapStripes.inode,
    Outdate.inode,
    Peek.inode,
    Pull.directory,
    Pulled.directory,
    Query.inode,
    Read.inode,
    ReadDirectory.directory,
    ReadSums.inode,
    Reconcile.inode,
    Reconstruct.inode,
    Recovered.inode,
    Redirect.directory,
    Relink.inode,
    Relocate.inode,
    Remove.directory,
    RemovePartition.directory,
    Rename.from_directory,
    Rename.to_directory,
    SessionId.root,
    SetAttributes.inode,
    SetEntry.directory,
    SetXattr.inode,
    VolumeRecord.root,
    WriteReport.inode,
    WriteStamp.inode,
}

readers! {
    Option<InodeNumber> for
    Decision.made,
    Entry.inode,
    Finding.inode,
    Hello.claim,
    Inode.parent,
    Outcome.elsewhere,
    Reply.handed_out,
}

readers! {
    [InodeNumber] for
    Forget.inodes,
    InodeList.inodes,
    Invalidate.inodes,
    Invalidate.moved,
    Outcome.changed,
    Outcome.moved,
    Outcome.spares,
    Reap.inodes,
    RemoveFiles.inodes,
    Reply.spares,
    SyncFiles.inodes,
    Welcome.changed,
    Welcome.gone,
}

readers! {
    SessionNumber for
    Creations.session,
    Hello.session,
    SessionId.session,
    SessionMutation.session,
    SessionRecord.id,
    Unlinks.session,
}

readers! {
    Option<SessionNumber> for
    Inode.anonymous_of,
    Outcome.origin,
    Prepare.origin,
    Transaction.session,
}

readers! {
    VolumeNumber for
    Construction.volume,
    DiscardRecord.volume,
    Inode.volume,
    OpenSession.volume,
    Prepare.volume,
    Pulled.volume,
    SessionRecord.volume,
    Transaction.volume,
    VolumeRecord.id,
}
