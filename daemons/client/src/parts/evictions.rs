//! What the kernel has cached that it must drop, and how far it has got.
//!
//! An *eviction* is the kernel's dropping of a file's pages or of a name. It can take long, since it waits for
//! any call that holds the page or the directory. A name's eviction is *overdue* if other clients have been told
//! that the name is gone while the kernel may still use it. A *barrier* is an eviction that must end before the
//! next walk through its directory.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use cpfs_layout::InodeNumber;
use cpfs_proto::Entry;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};

/// An open that found a name just before its eviction reaches the client within this long after it.
const WALK_TIME: Duration = Duration::from_secs(2);
/// The longest that a kernel keeps a new file's attributes on its word alone.
const NEW_FILE_TIME: Duration = Duration::from_millis(400);

/// Resolves when the kernel has finished an eviction.
pub type Eviction = Shared<BoxFuture<'static, ()>>;

fn is_under_way(eviction: &Eviction) -> bool {
    eviction.clone().now_or_never().is_none()
}

/// The eviction of one name.
#[derive(Clone)]
pub struct NameEviction {
    /// The name, with the inode that it used to lead to.
    pub entry: Entry,
    pub eviction: Eviction,
}

impl NameEviction {
    pub fn is_under_way(&self) -> bool {
        is_under_way(&self.eviction)
    }
}

/// A name whose eviction is overdue, or lately was.
struct Overdue {
    name: NameEviction,
    /// When the kernel was last seen to have it still.
    last_seen: Instant,
}

/// The evictions that are due or have begun. Finished ones are pruned as time passes.
#[derive(Default)]
pub struct Evictions {
    /// The files whose pages are not under a lease, and whose eviction has not begun.
    unleased_pages: BTreeSet<InodeNumber>,
    /// The latest eviction of each file's pages.
    pages: BTreeMap<InodeNumber, Eviction>,
    names: Vec<NameEviction>,
    overdue: Vec<Overdue>,
    /// Each directory's latest barrier. It is for a name that another client has unlinked under a delegation, or
    /// that the kernel has wrong after a rename of its own.
    barriers: BTreeMap<InodeNumber, Eviction>,
    /// The files that were lately made, from the oldest, with when.
    new_files: VecDeque<(Instant, InodeNumber)>,
}

impl Evictions {
    pub fn prune(&mut self, now: Instant) {
        self.pages.retain(|_, eviction| is_under_way(eviction));
        self.barriers.retain(|_, eviction| is_under_way(eviction));
        self.names.retain(NameEviction::is_under_way);
        for overdue in &mut self.overdue {
            if overdue.name.is_under_way() {
                overdue.last_seen = now;
            }
        }
        self.overdue.retain(|overdue| now - overdue.last_seen < WALK_TIME);
    }

    /// The kernel may have pages of a file that no lease covers, so their eviction is due.
    pub fn doubt_pages(&mut self, inode: InodeNumber) {
        self.unleased_pages.insert(inode);
    }

    /// The kernel has forgotten an inode, and so has no pages of it.
    pub fn forget(&mut self, inode: InodeNumber) {
        self.unleased_pages.remove(&inode);
    }

    /// The files whose eviction is due, and which the caller must now begin.
    pub fn take_unleased_pages(&mut self) -> BTreeSet<InodeNumber> {
        std::mem::take(&mut self.unleased_pages)
    }

    pub fn add_pages(&mut self, inode: InodeNumber, eviction: Eviction) {
        self.pages.insert(inode, eviction);
    }

    pub fn is_evicting_pages(&self, inode: InodeNumber) -> bool {
        self.pages.get(&inode).is_some_and(is_under_way)
    }

    /// Whether no eviction of the file's pages is due or under way.
    pub fn are_pages_good(&self, inode: InodeNumber) -> bool {
        !self.unleased_pages.contains(&inode) && !self.is_evicting_pages(inode)
    }

    pub fn of_file(&self, inode: InodeNumber) -> Option<Eviction> {
        self.pages.get(&inode).cloned()
    }

    pub fn of_all_files(&self) -> Vec<Eviction> {
        self.pages.values().cloned().collect()
    }

    pub fn add_name(&mut self, name: NameEviction) {
        self.names.push(name);
    }

    /// Whether the kernel may still have a name for the inode that has changed.
    pub fn is_evicting_name_of(&self, inode: InodeNumber) -> bool {
        self.names.iter().any(|name| name.entry.inode() == Some(inode) && name.is_under_way())
    }

    /// Names that the kernel may still have though they have changed, each with the inode that it led to.
    pub fn names_under_way(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        let wanted = self.names.iter().filter(|name| is_wanted(&name.entry) && name.is_under_way());
        wanted.map(|name| name.entry.clone()).collect()
    }

    pub fn of_name(&self, entry: &Entry) -> Vec<Eviction> {
        self.names.iter().filter(|name| name.entry == *entry).map(|name| name.eviction.clone()).collect()
    }

    pub fn add_overdue(&mut self, name: NameEviction) {
        self.overdue.push(Overdue { name, last_seen: Instant::now() });
    }

    /// The names by which the kernel may have reached an inode, though others have been told that they are gone.
    pub fn overdue_names(&self) -> impl Iterator<Item = &Entry> {
        self.overdue.iter().map(|overdue| &overdue.name.entry)
    }

    pub fn add_barrier(&mut self, name: &NameEviction) {
        self.barriers.insert(name.entry.directory(), name.eviction.clone());
    }

    pub fn barrier(&self, directory: InodeNumber) -> Option<Eviction> {
        self.barriers.get(&directory).cloned()
    }

    /// A new file's attributes come with its name, and the kernel ignores an invalidation that overtakes them. So
    /// it is told to forget them a little later.
    pub fn note_new_file(&mut self, inode: InodeNumber, now: Instant) {
        self.new_files.push_back((now, inode));
    }

    /// The next new file whose attributes the kernel is to forget now.
    pub fn take_due_new_file(&mut self, now: Instant) -> Option<InodeNumber> {
        self.new_files.pop_front_if(|(made, _)| now - *made >= NEW_FILE_TIME).map(|(_, inode)| inode)
    }
}

/// Whether two entries have the same directory and name, whatever they lead to.
pub fn is_same_name(one: &Entry, other: &Entry) -> bool {
    one.directory == other.directory && one.name == other.name
}
