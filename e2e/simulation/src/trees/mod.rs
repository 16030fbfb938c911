//! Work on the namespace alone: private trees that are held to a model, and one that all rearrange at once.

mod model;

use std::cell::RefCell;
use std::collections::BTreeMap;

use bytes::Bytes;
use cpfs_client::{Access, Attributes, Create, Errno, FileKind, Rename, SetAttributes};
use tokio::time::Instant;

use self::model::{Change, Model, Path, Thing, fits, require};
use crate::chance::{one_in, one_of, pause};
use crate::mounts::{Mount, Mounts};

const COMMONS: &str = "commons";
const COMMON_DIRECTORIES: u8 = 5;

/// A tree of names and its model. It is left alone for good after the first call that fails in it.
pub struct Tree {
    name: String,
    model: Model,
    /// What it is if the call that failed took effect.
    attempted: Option<Model>,
    pub has_failed: bool,
}

/// Calls through one client, which holds what it finds until this goes, and sometimes for ever.
pub struct Visit<'a> {
    mount: &'a Mount,
    mounts: &'a Mounts,
    held: RefCell<Vec<u64>>,
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        for inode in self.held.take().into_iter().filter(|_| !one_in(4)) {
            self.mount.client.forget(inode, 1);
        }
    }
}

impl<'a> Visit<'a> {
    pub fn new(mount: &'a Mount, mounts: &'a Mounts) -> Self {
        Self { mount, mounts, held: RefCell::default() }
    }

    pub async fn hold(
        &self,
        call: impl Future<Output = Result<cpfs_client::Found, Errno>>,
    ) -> Result<Attributes, Errno> {
        let attributes = self.mounts.call(self.mount, call).await?.attributes;
        self.held.borrow_mut().push(attributes.inode);
        Ok(attributes)
    }

    pub async fn create(&self, directory: u64, name: Bytes, kind: FileKind) -> Result<u64, Errno> {
        Ok(self
            .hold(self.mount.client.create(Create {
                directory,
                name,
                mode: kind as u32,
                ..Create::default()
            }))
            .await?
            .inode)
    }

    async fn resolve(&self, top: &str, path: &[u8]) -> Result<Attributes, Errno> {
        let client = &self.mount.client;
        let mut found = self.hold(client.lookup(client.root(), top.to_owned().into())).await?;
        for letter in path {
            found = self.hold(client.lookup(found.inode, vec![*letter].into())).await?;
        }
        Ok(found)
    }

    async fn place(&self, top: &str, path: &[u8]) -> Result<(u64, Bytes), Errno> {
        let (letter, above) = path.split_last().expect("a path below the top");
        Ok((self.resolve(top, above).await?.inode, vec![*letter].into()))
    }

    /// In order, without the dots.
    pub async fn list(&self, directory: u64) -> Result<Vec<Bytes>, Errno> {
        let client = &self.mount.client;
        let handle = client.open(directory, Access { read: false, write: false })?.handle;
        let mut names = Vec::new();
        let mut after = 0;
        loop {
            let page = self.mounts.call(self.mount, client.list(handle, after)).await?;
            let Some(last) = page.entries().last() else { break };
            after = last.cookie;
            names.extend(page.entries().map(|entry| entry.name.clone()).filter(|name| name[0] != b'.'));
        }
        self.mounts.call(self.mount, client.release(handle)).await?;
        names.sort();
        assert!(names.is_sorted_by(|one, next| one < next), "a name is listed twice: {names:?}");
        Ok(names)
    }

    async fn survey(&self, top: &str) -> Result<BTreeMap<Path, Attributes>, Errno> {
        let mut found = BTreeMap::new();
        let mut unread = vec![(Path::new(), self.resolve(top, &[]).await?)];
        while let Some((path, attributes)) = unread.pop() {
            if FileKind::of_mode(attributes.mode) == Some(FileKind::Directory) {
                for name in self.list(attributes.inode).await? {
                    unread.push((
                        [&path[..], &name].concat(),
                        self.hold(self.mount.client.lookup(attributes.inode, name)).await?,
                    ));
                }
            }
            found.insert(path, attributes);
        }
        Ok(found)
    }

    /// Returns the inode that it made, or 0.
    async fn make(&self, top: &str, change: &Change) -> Result<u64, Errno> {
        let client = &self.mount.client;
        let mount = self.mount;
        match change {
            Change::Create(path, kind) => {
                let (directory, name) = self.place(top, path).await?;
                return self.create(directory, name, *kind).await;
            }
            Change::Link(from, to) => {
                let inode = self.resolve(top, from).await?.inode;
                let (directory, name) = self.place(top, to).await?;
                self.hold(client.link(inode, directory, name)).await?;
            }
            Change::Remove(path, as_directory) => {
                let (directory, name) = self.place(top, path).await?;
                self.mounts.call(mount, client.remove(directory, name, *as_directory)).await?;
                self.mounts.call(mount, client.sync_names(directory)).await?;
            }
            Change::Rename(from, to, mode) => {
                let (from_directory, from_name) = self.place(top, from).await?;
                let (to_directory, to_name) = self.place(top, to).await?;
                let rename =
                    Rename { from_directory, from_name, to_directory, to_name, mode: (*mode).into() };
                self.mounts.call(mount, client.rename(rename)).await?;
            }
            Change::SetMode(path, mode) => {
                let set = SetAttributes {
                    inode: self.resolve(top, path).await?.inode,
                    mode: Some(*mode),
                    ..SetAttributes::default()
                };
                assert_eq!(self.mounts.call(mount, client.set_attributes(set)).await?.mode & 0o777, *mode);
            }
        }
        Ok(0)
    }

    async fn change_tree(&self, tree: &mut Tree) -> Result<(), Errno> {
        if tree.model.is_empty() {
            let inode =
                self.create(self.mount.client.root(), tree.name.clone().into(), FileKind::Directory).await?;
            tree.model.insert(Path::new(), Thing { inode, mode: FileKind::Directory as u32 });
            return Ok(());
        } else if one_in(8) {
            return self.check(tree).await;
        }
        let change = Change::draw(&tree.model);
        let expected = change.apply(tree.model.clone());
        tracing::debug!(node = self.mount.node, "in {}: {change:?}", tree.name);
        tree.attempted = expected.clone().ok();
        self.mounts.activity.notify_waiters();
        match (self.make(&tree.name, &change).await, expected) {
            (Ok(inode), Ok(model)) => {
                tree.model = model;
                tree.attempted = None;
                for thing in tree.model.values_mut().filter(|thing| thing.inode == 0) {
                    thing.inode = inode;
                }
                Ok(())
            }
            (Ok(_), Err(errno)) => panic!("{change:?} in {} should have failed: {errno}", tree.name),
            (Err(errno), expected) => require(expected == Err(errno), errno),
        }
    }

    pub async fn check(&self, tree: &Tree) -> Result<(), Errno> {
        if !tree.model.is_empty() {
            let found = self.survey(&tree.name).await?;
            let is_right =
                std::iter::once(&tree.model).chain(&tree.attempted).any(|model| fits(model, &found));
            assert!(is_right, "{} has {found:x?}, and should have {:x?}", tree.name, tree.model);
        }
        Ok(())
    }

    pub async fn make_commons(&self) -> Result<(), Errno> {
        let top = self.create(self.mount.client.root(), COMMONS.into(), FileKind::Directory).await?;
        for letter in (b'a'..).take(COMMON_DIRECTORIES.into()) {
            self.create(top, vec![letter].into(), FileKind::Directory).await?;
        }
        Ok(())
    }

    /// Moves two directories into each other at once. If both moves took effect, no path would lead to them.
    async fn cross_commons(&self) -> Result<(), Errno> {
        let found: Vec<_> = self.survey(COMMONS).await?.into_iter().collect();
        let [one, other] = [(); 2].map(|()| one_of(&found));
        let put = async |(moved, _): &(Path, Attributes), (_, into): &(Path, Attributes)| {
            let Some((letter, above)) = moved.split_last() else { return Ok(()) };
            let from_directory = found.iter().find(|(path, _)| path == above).expect("a parent").1.inode;
            let name = Bytes::from(vec![*letter]);
            let rename = Rename {
                from_directory,
                from_name: name.clone(),
                to_directory: into.inode,
                to_name: name,
                mode: 0,
            };
            self.mounts
                .call(self.mount, self.mount.client.rename(rename))
                .await
                .or_else(|errno| require(errno == Errno::INVAL, errno))
        };
        let (first, second) = futures::future::join(put(&one, &other), put(&other, &one)).await;
        first.and(second)
    }

    pub async fn check_commons(&self) {
        let found = self.survey(COMMONS).await.expect("the commons");
        let mut letters: Vec<_> = found.keys().filter_map(|path| path.last().copied()).collect();
        letters.sort();
        assert!(
            letters.into_iter().eq((b'a'..).take(COMMON_DIRECTORIES.into())),
            "the commons has {:?}",
            found.keys()
        );
        let model =
            found.iter().map(|(path, it)| (path.clone(), Thing { inode: it.inode, mode: it.mode })).collect();
        assert!(fits(&model, &found), "the commons has wrong link counts: {found:x?}");
    }
}

pub async fn grow_trees(number: usize, mounts: &Mounts) -> Vec<Tree> {
    let mut trees = Vec::new();
    while !mounts.is_over.get() {
        let mut tree = Tree {
            name: format!("tree-{number}-{}", trees.len()),
            model: Model::new(),
            attempted: None,
            has_failed: false,
        };
        // Directories split most while they are young.
        for _ in (0..60).take_while(|_| !mounts.is_over.get()) {
            pause(0..one_of(&[5, 5, 600])).await;
            let mount = mounts.any().await;
            let began = Instant::now();
            let visit = Visit::new(&mount, mounts);
            // Another may have moved what was found there.
            let crossed = if one_in(12) {
                visit.cross_commons().await.or_else(|errno| require(errno == Errno::NOENT, errno))
            } else {
                Ok(())
            };
            if let Err(errno) = crossed.and(visit.change_tree(&mut tree).await) {
                assert!(mounts.excuses(&mount, began, errno), "a call in {} failed: {errno}", tree.name);
                tree.has_failed = true;
                break;
            }
        }
        trees.push(tree);
    }
    trees
}
