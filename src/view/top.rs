//! The live view of `memsfs top`: the map's pictures and the status.

use std::time::{Duration, Instant};

use anstyle::AnsiColor;
use ratatui::{
    DefaultTerminal,
    crossterm::event::{self, Event, KeyCode, KeyModifiers},
    style::{Color, Style},
    text::{Span, Text},
};

use super::{
    color::health_color,
    costs::percent,
    picture::{self, CELL_WIDTH, Line, plain},
    status::{health_reason, priority, traffic, unmeasured_trips},
};
use crate::{
    array::MemberStatus,
    error::{Error, Result},
    fs::{Fill, Grid},
    model::{GRID, Geometry},
    text::printable,
    timing::RecentRequest,
    units::show_size,
    volume::Snapshot,
};

const REFRESH: Duration = Duration::from_millis(500);

/// Counting the fill holds up the mount, so it may take one part in this many of the time.
const FILL_SHARE: u32 = 100;

/// The sled's trail has this many requests, and the histogram none older than this.
const TRAIL: usize = 40;
const RECENT_MS: f64 = 5000.0;

/// The picture shrinks to leave room for so many of the busiest files.
const MIN_FILES: usize = 2;
const MAX_PATH_CHARS: usize = 50;

/// Takes over the terminal until the user quits. `fetch` gets a new snapshot, and is told whether to
/// count the fill of the subregions.
pub(crate) fn show(first: Snapshot, fetch: impl Fn(bool) -> Result<Snapshot>) -> Result<()> {
    let watched = ratatui::try_init()
        .map_err(broken)
        .and_then(|mut terminal| watch(&mut terminal, fetch, first));
    let _ = ratatui::try_restore();
    watched
}

fn broken(cause: std::io::Error) -> Error {
    Error::io("cannot use the terminal", cause)
}

fn watch(
    terminal: &mut DefaultTerminal,
    fetch: impl Fn(bool) -> Result<Snapshot>,
    first: Snapshot,
) -> Result<()> {
    let mut grid = first.subregions.unwrap_or_default();
    let mut fill_due = Instant::now();
    let mut before = first.clone();
    let mut now = first;
    let colored = anstream::AutoStream::choice(&std::io::stdout()) != anstream::ColorChoice::Never;
    loop {
        let lines = screen(
            &before,
            &now,
            &grid,
            terminal.size().map_err(broken)?.height.into(),
        )
        .into_iter();
        let text: Text<'_> = lines
            .map(|line| {
                line.into_iter()
                    .map(|piece| span(piece, colored))
                    .collect::<ratatui::text::Line<'_>>()
            })
            .collect();
        terminal
            .draw(|frame| frame.render_widget(text, frame.area()))
            .map_err(broken)?;
        if event::poll(REFRESH).map_err(broken)?
            && let Event::Key(key) = event::read().map_err(broken)?
            && (matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
                || (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL))
        {
            return Ok(());
        }
        let asked = Instant::now();
        let has_written = now.status.io.writes != before.status.io.writes;
        before = std::mem::replace(
            &mut now,
            fetch(asked >= fill_due && (has_written || asked >= fill_due + 10 * REFRESH))?,
        );
        if let Some(fresh) = now.subregions {
            grid = fresh;
            fill_due = asked + asked.elapsed() * FILL_SHARE;
        }
    }
}

fn span((text, color): picture::ColoredText, colored: bool) -> Span<'static> {
    let color = color
        .filter(|_| colored)
        .map(|color| Color::Indexed(anstyle::Ansi256Color::from_ansi(color).0));
    Span::styled(
        text,
        color.map_or(Style::new(), |color| Style::new().fg(color)),
    )
}

/// Lines of at most 80 characters, which fit a `height` of 24 or more.
fn screen(
    before: &Snapshot,
    now: &Snapshot,
    (grid, is_whole): &(Grid<Fill>, bool),
    height: usize,
) -> Vec<Line> {
    let status = &now.status;
    let recent = &now.activity.recent;
    let recent = &recent
        [recent.partition_point(|request| request.done_ms < now.activity.now_ms - RECENT_MS)..];
    let seconds = ((now.activity.now_ms - before.activity.now_ms) / 1e3).max(1e-9);
    let rate = |count: fn(&Snapshot) -> f64| (count(now) - count(before)).max(0.0) / seconds;
    let mut lines = vec![
        vec![
            plain("health "),
            (status.health.to_string(), Some(health_color(status.health))),
            plain(format!(": {}", health_reason(status))),
        ],
        vec![plain(format!(
            "{:.0} requests/s  read {}/s  written {}/s  depth {}  {:.0} mW",
            rate(|snapshot| (snapshot.status.io.reads + snapshot.status.io.writes) as f64),
            show_size(rate(|snapshot| snapshot.status.io.read_bytes as f64) as u64),
            show_size(rate(|snapshot| snapshot.status.io.written_bytes as f64) as u64),
            now.activity.queue_depth,
            rate(|snapshot| snapshot.status.energy_mj.total),
        ))],
        vec![plain(format!(
            "failed tips {}  spares {}  corrected {}  lost {}  rereads {}",
            status.tips.failed.len(),
            status.tips.spares_free,
            status.errors.corrected_sectors,
            status.errors.lost_sectors,
            status.errors.rereads
        ))],
    ];
    let of_array = status
        .traffic
        .as_ref()
        .map(|figures| vec![plain(traffic(figures))])
        .or_else(|| status.members.as_deref().map(members));
    lines.extend(of_array);
    let damage = "metadata is lost, so files are missing below; unmount, and run fsck --repair";
    lines.extend((!is_whole).then(|| vec![(damage.to_owned(), Some(AnsiColor::Red))]));
    let mut after = Vec::from(histogram(recent));
    after.extend(timing(now));
    let mut files = busiest_files(now);
    let room = height.saturating_sub(lines.len() + after.len());
    let picture = picture(
        now,
        grid,
        recent,
        room.saturating_sub(files.len().min(MIN_FILES)),
    );
    files.truncate(room.saturating_sub(picture.len()));
    lines.extend(picture.into_iter().chain(after).chain(files));
    lines
}

/// The subregions and the tips, with their legends. Where there is less `room`, the rules between the
/// subregions make way, and then the frame and the titles.
fn picture(now: &Snapshot, grid: &Grid<Fill>, recent: &[RecentRequest], room: usize) -> Vec<Line> {
    let quit = plain("q quits");
    let sled = now.parameters.clone().into_sled();
    let Ok(geometry) = sled.and_then(|sled| Geometry::new(&sled)) else {
        return vec![vec![quit]];
    };
    let mut cells = picture::subregions(grid, |x, y| trail(recent, geometry.cylinders, x, y));
    let legends = [
        [
            picture::content_legend(),
            vec![plain("@ sled  * its last positions")],
        ]
        .concat(),
        [picture::tip_legend(), vec![quit]].concat(),
    ];
    let last = cells.len() - 1;
    let fits = |cells: &[Line]| 1 + cells.len() + legends.len() <= room;
    if !fits(&cells) {
        let is_kept = |&(nth, _): &(usize, Line)| nth % 3 != 0 || nth == 0 || nth == last;
        cells = cells
            .into_iter()
            .enumerate()
            .filter(is_kept)
            .map(|it| it.1)
            .collect();
    }
    if !fits(&cells) {
        cells = cells[1..cells.len() - 1].to_vec();
    }
    let titles_dropped = usize::from(!fits(&cells));
    let both = picture::both(cells, &now.tips)
        .into_iter()
        .skip(titles_dropped);
    both.chain(legends).collect()
}

fn busiest_files(now: &Snapshot) -> Vec<Line> {
    let files = now.costs.by_file.iter().enumerate();
    Vec::from_iter(files.map(|(nth, file)| {
        let path = printable(file.path.as_bytes());
        let cut = path.chars().count().saturating_sub(MAX_PATH_CHARS);
        vec![plain(format!(
            "{:9}{:>4} {:>10.1} ms  {}{}",
            if nth == 0 { "busiest" } else { "" },
            percent(file.cost.busy_ms, now.status.io.busy_ms),
            file.cost.busy_ms,
            if cut > 0 { "…" } else { "" },
            String::from_iter(path.chars().skip(cut))
        ))]
    }))
}

fn timing(now: &Snapshot) -> impl Iterator<Item = Line> {
    let late_ms = now.status.io.late_ms;
    let figures = now.status.timing.map(|accuracy| {
        vec![plain(format!(
            "within 2%: {:.1}%  late ms: mean {:.3}, p99 {:.3}  {}",
            100.0 * accuracy.within_2_percent,
            late_ms.mean,
            late_ms.p99,
            priority(accuracy.has_priority)
        ))]
    });
    let warning = now
        .activity
        .warning
        .clone()
        .map(|warning| vec![(warning, Some(AnsiColor::Yellow))]);
    let unmeasured = now.status.timing.as_ref().and_then(unmeasured_trips);
    let remark = warning.or(unmeasured.map(|note| vec![plain(note)]));
    let is_untimed = now.status.timing.is_none();
    let untimed = is_untimed.then(|| {
        vec![plain(
            "timing is off, so these times are those of a queue of one",
        )]
    });
    figures.into_iter().chain(remark).chain(untimed)
}

fn members(members: &[MemberStatus]) -> Line {
    let marks = [
        ('#', None),
        ('s', Some(AnsiColor::Green)),
        ('R', Some(AnsiColor::Yellow)),
        ('X', Some(AnsiColor::Red)),
    ];
    let each = members
        .iter()
        .map(|member| marks[member.state as usize])
        .map(|(mark, color)| (mark.into(), color));
    [plain("members ")]
        .into_iter()
        .chain(each)
        .chain([plain("  # active  s spare  R rebuilding  X failed")])
        .collect()
}

/// The sled's last positions within one cell, each at its X.
fn trail(recent: &[RecentRequest], cylinders: u64, x: usize, y: usize) -> String {
    let mut marks = [' '; CELL_WIDTH];
    let step = |bits: i64, steps: usize| {
        ((bits as f64 / cylinders as f64 + 0.5) * steps as f64).clamp(0.0, steps as f64 - 1.0)
            as usize
    };
    let places: Vec<_> = recent
        .iter()
        .rev()
        .filter_map(|request| request.place)
        .take(TRAIL)
        .collect();
    for (age, place) in places.into_iter().enumerate().rev() {
        let column = step(place.0, GRID as usize * CELL_WIDTH);
        if (column / CELL_WIDTH, step(place.1, GRID as usize)) == (x, y) {
            marks[column % CELL_WIDTH] = if age == 0 { '@' } else { '*' };
        }
    }
    marks.iter().collect()
}

/// Response times in buckets that double, as a line of bars over a line of bounds.
fn histogram(recent: &[RecentRequest]) -> [Line; 2] {
    const BOUNDS_MS: [f64; 8] = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, f64::INFINITY];
    let mut bars = vec![plain("latency  ")];
    let mut bounds = "ms       ".to_owned();
    let mut low = 0.0;
    for high in BOUNDS_MS {
        let share = recent
            .iter()
            .filter(|request| (low..high).contains(&request.response_ms))
            .count() as f64
            / recent.len().max(1) as f64;
        let bar = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][(share * 8.0).ceil() as usize];
        bars.extend([
            (bar.to_string().repeat(3), Some(AnsiColor::Cyan)),
            plain(format!("{:<5}", format!("{:.0}%", share * 100.0))),
        ]);
        bounds += &format!(
            "{:<8}",
            if high.is_finite() {
                format!("<{high}")
            } else {
                format!("{low}+")
            }
        );
        low = high;
    }
    [bars, vec![plain(bounds)]]
}
