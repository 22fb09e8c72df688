//! What a mount notes of each access: its statistics, its costs, and its rows in the request log.

use std::sync::Arc;

use super::{
    attribution::{AccessCause, Attribution},
    costs::Costs,
    drive_queue::{Served, Share},
    file_names::FileNames,
    request_log::{RequestLog, RowKind},
    statistics::Statistics,
};
use crate::model::{Drive, Op, Service, Span};

pub(super) struct Accounts {
    pub statistics: Statistics,
    pub costs: Costs,
    pub seek_errors: u64,
    pub log: Option<RequestLog>,
    names: Arc<FileNames>,
    sector_bytes: u64,
    /// Of each drive's last sectors, for which it then reads ahead.
    last_served: Vec<Attribution>,
}

impl Accounts {
    /// `drive` is the first of the drives.
    pub fn new(drive: &Drive, names: Arc<FileNames>, log: Option<RequestLog>) -> Self {
        let sector_bytes = drive.sector_bytes();
        let geometry = match drive {
            Drive::Sled(sled) => Some(*sled.geometry()),
            Drive::Disk(_) => None,
        };
        Self {
            statistics: Statistics::default(),
            costs: Costs::new(Arc::clone(&names), geometry, sector_bytes),
            seek_errors: 0,
            log,
            names,
            sector_bytes,
            last_served: Vec::new(),
        }
    }

    pub fn reset(&mut self) {
        self.statistics = Statistics::default();
        self.costs.reset();
    }

    pub fn note_access(&mut self, served: &Served, shares: &[Share]) {
        self.statistics.record(served, self.sector_bytes);
        self.seek_errors += served.service.seek_errors;
        self.costs.record(served, shares);
        let drives = self.last_served.len().max(served.sled + 1);
        self.last_served.resize(drives, Attribution::default());
        let mut kind = RowKind::Access;
        for share in shares {
            self.last_served[served.sled] = share.attribution;
            self.add_row(kind, &served.part(share.span), share.attribution);
            kind = RowKind::Continuation;
        }
    }

    pub fn note_read_ahead(&mut self, rows: &Served) {
        let reader = self.last_served.get(rows.sled).copied().unwrap_or_default();
        let attribution = reader.to(AccessCause::ReadAhead, reader.file);
        let span = rows.span;
        self.costs.record(rows, &[Share { span, attribution }]);
        self.add_row(RowKind::ReadAhead, rows, attribution);
    }

    /// The accesses that it waits for have their own rows, so this one takes no service time.
    pub fn note_sync(&mut self, attribution: Attribution, arrival_ms: f64, done_ms: f64) {
        let row = Served {
            sled: 0,
            op: Op::Write,
            span: Span::default(),
            arrival_ms,
            start_ms: done_ms,
            service: Service::default(),
            position: None,
        };
        self.add_row(RowKind::Flush, &row, attribution);
    }

    fn add_row(&mut self, kind: RowKind, served: &Served, attribution: Attribution) {
        if let Some(log) = &mut self.log {
            let path = match attribution.file {
                0 => String::new(),
                file => self.names.path_or_number(file),
            };
            log.record_for(kind, served, attribution, &path);
        }
    }
}
