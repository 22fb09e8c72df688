//! The nodes that have changed since they were stored, and the undo log that takes changes back.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::node::{Node, NodeId};

#[derive(Clone)]
struct Version {
    node: Arc<Node>,
    /// Kept here so that a search for leaves need not visit the nodes.
    is_leaf: bool,
    /// The last savepoint for which the undo log has the node's earlier state.
    logged_for: u64,
}

#[derive(Default)]
pub(super) struct DirtyNodes {
    nodes: FxHashMap<NodeId, Version>,
    next_id: u64,
    /// What each id stood for before it changed. Empty outside of savepoints.
    undo_log: Vec<(NodeId, Option<Version>)>,
    savepoints_begun: u64,
    open_savepoints: usize,
}

impl DirtyNodes {
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    /// The last of the `count` leaves that have been dirty for longest, if there are more than that.
    pub fn last_of_oldest_leaves(&self, count: usize) -> Option<NodeId> {
        let leaves = self.nodes.iter().filter(|(_, version)| version.is_leaf);
        let mut ids = Vec::from_iter(leaves.map(|(&id, _)| id));
        (ids.len() > count).then(|| *ids.select_nth_unstable(count - 1).1)
    }

    pub fn get(&self, id: NodeId) -> &Arc<Node> {
        &self.nodes[&id].node
    }

    /// Copies the node for the undo log, at most once for each savepoint.
    pub fn get_mut(&mut self, id: NodeId) -> &mut Node {
        let version = self.nodes.get_mut(&id).expect("a link names a node");
        if self.open_savepoints > 0 && version.logged_for != self.savepoints_begun {
            self.undo_log.push((id, Some(version.clone())));
            version.logged_for = self.savepoints_begun;
        }
        Arc::make_mut(&mut version.node)
    }

    pub fn insert(&mut self, node: Arc<Node>) -> NodeId {
        let id = NodeId(self.next_id);
        let logged_for = self.savepoints_begun;
        self.next_id += 1;
        let is_leaf = node.level == 0;
        self.nodes.insert(
            id,
            Version {
                node,
                is_leaf,
                logged_for,
            },
        );
        self.log(id, None);
        id
    }

    pub fn remove(&mut self, id: NodeId) {
        let before = self.nodes.remove(&id);
        self.log(id, before);
    }

    fn log(&mut self, id: NodeId, before: Option<Version>) {
        if self.open_savepoints > 0 {
            self.undo_log.push((id, before));
        }
    }

    /// Returns the length of the undo log. Savepoints nest, and each must be ended.
    pub fn begin_savepoint(&mut self) -> usize {
        self.savepoints_begun += 1;
        self.open_savepoints += 1;
        self.undo_log.len()
    }

    pub fn end_savepoint(&mut self) {
        self.open_savepoints -= 1;
        if self.open_savepoints == 0 {
            self.undo_log.clear();
        }
    }

    /// Takes back the changes since the undo log had this length.
    pub fn undo_to(&mut self, length: usize) {
        for (id, before) in self.undo_log.drain(length..).rev() {
            match before {
                Some(version) => self.nodes.insert(id, version),
                None => self.nodes.remove(&id),
            };
        }
    }
}
