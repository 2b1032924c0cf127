//! What `nearwire top` draws.

use std::net::SocketAddr;
use std::sync::Arc;

use ratatui::buffer::Buffer;
use ratatui::layout::Constraint::{self, Fill, Length};
use ratatui::layout::{Layout, Margin, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Cell, Paragraph, Row, StatefulWidget, Table, TableState, Widget, Wrap};

use crate::activity::{Entry, Outcome, Received};
use crate::cli::report::{count, printable, share, size};
use crate::daemon::top::{Live, Snapshot};

/// Below this many columns, a reason has a line of its own.
const WIDE: u16 = 150;
const TEXT_WIDTH: u16 = 240;
const KEYS: &str = "q quit   space pause   ↑↓ details   m misses only";

pub struct Screen {
    snapshot: Arc<Snapshot>,
    /// Why there are no new ones.
    trouble: Option<String>,
    is_paused: bool,
    only_misses: bool,
    requests: TableState,
}

fn who(process: Option<&str>, pid: Option<u32>, site: Option<&str>) -> String {
    match (process, pid, site) {
        (.., Some(site)) => printable(&format!("site {site}")),
        (name, Some(pid), _) => printable(&format!("{} {pid}", name.unwrap_or("?"))),
        _ => "?".into(),
    }
}

fn destination(url: Option<&str>, server: SocketAddr) -> String {
    url.map_or_else(|| server.to_string(), printable)
}

/// It keeps both ends, since the end of a URL says the most.
fn fit(text: String, width: u16) -> String {
    let len = text.chars().count();
    let width = usize::from(width).max(2);
    let end = width * 3 / 5;
    if len <= width {
        text
    } else {
        text.chars().take(width - end - 1).chain(['…']).chain(text.chars().skip(len - end)).collect()
    }
}

fn right(text: String) -> Cell<'static> {
    Line::from(text).right_aligned().into()
}

fn rate(bytes: u64) -> String {
    format!("{}/s", size(bytes))
}

fn source(name: Option<&str>) -> Cell<'static> {
    let colours = [("here", Color::Green), ("peer", Color::Cyan), ("agent", Color::Magenta)];
    let colour = colours.iter().find(|(known, _)| Some(*known) == name).map_or(Color::Reset, |(_, colour)| *colour);
    Cell::from(printable(name.unwrap_or("-"))).fg(colour)
}

/// A heading that starts with a space is on the right of its column.
fn table<'a>(columns: &[(&'static str, Constraint)], rows: impl Iterator<Item = Row<'a>>) -> Table<'a> {
    let heading =
        |(name, _): &(&'static str, _)| if name.starts_with(' ') { right(name.to_string()) } else { Cell::from(*name) };
    Table::new(rows, columns.iter().map(|(_, width)| *width)).header(Row::new(columns.iter().map(heading)).reversed())
}

/// Of the column that takes what the others leave, or of each such.
fn filled(columns: &[(&'static str, Constraint)], area: Rect) -> u16 {
    let widths = Layout::horizontal(columns.iter().map(|(_, width)| *width)).spacing(1).split(area);
    columns.iter().zip(widths.iter()).find(|((_, width), _)| width.is_fill()).map_or(0, |(_, area)| area.width)
}

impl Screen {
    pub fn new(snapshot: Arc<Snapshot>) -> Self {
        Self { snapshot, trouble: None, is_paused: false, only_misses: false, requests: TableState::default() }
    }

    pub fn take(&mut self, news: Result<Arc<Snapshot>, String>) {
        self.trouble = news.as_ref().err().cloned();
        if let Some(snapshot) = news.ok().filter(|_| !self.is_paused) {
            self.snapshot = snapshot;
        }
    }

    pub fn toggle_pause(&mut self) {
        self.is_paused = !self.is_paused;
        self.requests = TableState::default();
    }

    pub fn resume(&mut self) {
        self.is_paused = false;
        self.requests = TableState::default();
    }

    pub fn toggle_misses(&mut self) {
        self.only_misses = !self.only_misses;
        self.requests = TableState::default();
    }

    /// The list stands still while a request is selected.
    pub fn select(&mut self, step: isize) {
        let next = self.requests.selected().map_or(0, |at| at.saturating_add_signed(step));
        self.requests.select(self.listed().len().checked_sub(1).map(|last| next.min(last)));
        self.is_paused |= self.requests.selected().is_some();
    }

    fn listed(&self) -> Vec<&Entry> {
        self.snapshot.recent.iter().filter(|entry| !self.only_misses || entry.outcome != Outcome::Hit).collect()
    }

    /// All of one snapshot, for what is not a terminal.
    pub fn as_text(&mut self) -> String {
        let lines = 6 + self.snapshot.flows.len() + self.snapshot.recent.len();
        let mut buffer = Buffer::empty(Rect::new(0, 0, TEXT_WIDTH, lines as u16));
        self.draw_lists(buffer.area, &mut buffer, u16::MAX);
        let rows = buffer.content.chunks(TEXT_WIDTH.into());
        rows.map(|row| row.iter().map(|cell| cell.symbol()).collect::<String>().trim_end().to_owned() + "\n").collect()
    }

    pub fn draw(&mut self, area: Rect, buffer: &mut Buffer) {
        let details = self.requests.selected().and_then(|at| self.listed().get(at).map(|entry| details(entry)));
        let [lists, below, keys] =
            Layout::vertical([Fill(1), Length(if details.is_some() { 7 } else { 0 }), Length(1)]).areas(area);
        self.draw_lists(lists, buffer, lists.height.saturating_sub(6) / 3);
        Paragraph::new(details.unwrap_or_default()).wrap(Wrap { trim: true }).render(below, buffer);
        match &self.trouble {
            Some(trouble) => Line::from(printable(trouble)).red(),
            None if self.is_paused => Line::from(format!("{KEYS}   PAUSED")).yellow(),
            None => Line::from(KEYS).dim(),
        }
        .render(keys, buffer);
    }

    fn draw_lists(&mut self, area: Rect, buffer: &mut Buffer, most_flows: u16) {
        let Snapshot { bytes, rate: now, open, flows, .. } = &*self.snapshot;
        // On a terminal, the second list keeps its place while connections come and go.
        let rows = if most_flows == u16::MAX { flows.len() as u16 } else { most_flows };
        let [head, first, second] = Layout::vertical([Length(3), Length(rows + 2), Fill(1)]).areas(area);
        let saved = size(bytes.saved());
        let total = size(bytes.total());
        let part = share(bytes.saved(), bytes.total());
        let open = count(*open as u64, "open connection");
        let [local, peers, wan] = [now.local, now.peers, now.wan].map(rate);
        let lines = vec![
            Line::from(format!("Nearwire: saved {saved} of {total} ({part}), {open}")).bold(),
            Line::from(format!("{local} from here, {peers} from peers, {wan} from the WAN")),
        ];
        Paragraph::new(lines).render(head, buffer);
        draw_flows(flows, Rect { height: first.height.saturating_sub(1), ..first }, buffer);
        self.draw_requests(second, buffer);
    }

    fn draw_requests(&mut self, area: Rect, buffer: &mut Buffer) {
        let title = if self.only_misses { "MISSED REQUEST" } else { "REQUEST" };
        let is_wide = area.width >= WIDE;
        let columns = [
            ("PROCESS", Length(if is_wide { 22 } else { 13 })),
            (title, Fill(1)),
            (" CODE", Length(5)),
            (" SIZE", Length(10)),
            ("SOURCE", Length(6)),
            ("WHY", Fill(1)),
        ];
        let columns = &columns[..columns.len() - usize::from(!is_wide)];
        let width = filled(columns, area);
        let row = |entry: &Entry| {
            let method = entry.method.as_deref().filter(|method| *method != "GET");
            let url = entry.url.as_deref();
            let request =
                method.map(|method| printable(method) + " ").unwrap_or_default() + &destination(url, entry.server);
            Row::new(
                [
                    who(entry.process.as_deref(), entry.pid, entry.client_site.as_deref()).into(),
                    fit(request, width).into(),
                    right(entry.status.map_or("-".into(), |code| code.to_string())),
                    right(size(entry.received.total())),
                    source(entry.received.source_since(&Received::default())),
                    why(entry).into(),
                ]
                .into_iter()
                .take(columns.len())
                .collect::<Vec<Cell<'_>>>(),
            )
            .height(if is_wide { 1 } else { 2 })
        };
        let table = table(columns, self.listed().into_iter().map(row)).row_highlight_style(Style::new().reversed());
        StatefulWidget::render(table, area, buffer, &mut self.requests);
        let second_lines = area.inner(Margin::new(2, 0)).rows().skip(2).step_by(2).filter(|_| !is_wide);
        for (line, entry) in second_lines.zip(self.listed().into_iter().skip(self.requests.offset())) {
            why(entry).render(line, buffer);
        }
    }
}

fn why(entry: &Entry) -> Line<'static> {
    let broken = if entry.complete || entry.status.is_none() { "" } else { "broke off; " };
    let is_saved = matches!(entry.outcome, Outcome::Hit | Outcome::Confirmed | Outcome::Stored);
    let style = if is_saved && entry.complete { Style::new().dim() } else { Style::new().yellow() };
    Line::styled(format!("{broken}{}", printable(&entry.reason)), style)
}

fn draw_flows(flows: &[Live], area: Rect, buffer: &mut Buffer) {
    let is_wide = area.width >= WIDE;
    let columns = [
        ("PROCESS", Length(if is_wide { 22 } else { 13 })),
        ("DESTINATION", Fill(1)),
        (" DOWN", Length(12)),
        (" UP", Length(11)),
        ("SOURCE", Length(6)),
        (" RECEIVED", Length(10)),
        ("WHY", Fill(1)),
    ];
    let columns = &columns[..if is_wide { 7 } else { 5 }];
    let row = |Live { flow, down, up, source: from }: &Live| {
        let cells = [
            who(flow.process.as_deref(), flow.pid, flow.client_site.as_deref()).into(),
            fit(destination(flow.url.as_deref(), flow.server), filled(columns, area)).into(),
            right(rate(*down)),
            right(rate(*up)),
            source(from.as_deref()),
            right(size(flow.received.total())),
            printable(flow.reason.as_deref().unwrap_or_default()).into(),
        ];
        Row::new(cells.into_iter().take(columns.len()))
    };
    Widget::render(table(columns, flows.iter().map(row)), area, buffer);
}

fn details(entry: &Entry) -> Vec<Line<'static>> {
    let Entry { time, duration_ms, server, reason, .. } = entry;
    let sources = entry.received.by_source().into_iter().filter(|(_, bytes)| *bytes > 0);
    let sources: String = sources.map(|(name, bytes)| format!(", {} from {name}", size(bytes))).collect();
    let lines = [
        String::new(),
        destination(entry.url.as_deref(), *server),
        reason.clone(),
        entry.cache_status.iter().map(|status| format!("Cache-Status: {status}")).collect(),
        format!("{time}, {duration_ms:.1} ms, to {server}{sources}"),
    ];
    lines.iter().map(|line| printable(line).into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_is_whole_beside_its_request_or_on_a_narrow_screen_below_it() {
        let entry = |name: &str| {
            serde_json::json!({
                "server": "192.0.2.1:80", "url": format!("http://a.test/{}/{name}.tar", "long/".repeat(40)),
                "reason": format!("the server said no-store, so {name} is not kept"), "outcome": "hit", "complete": true,
                "received": { "here": 1, "peer": 0, "agent": 0, "server": 0 }, "sent": 0, "time": "", "duration_ms": 1,
            })
        };
        let bytes = crate::metrics::Traffic::default();
        let recent = ["one", "two"].map(entry);
        let snapshot = serde_json::json!({ "bytes": bytes, "rate": bytes, "open": 0, "flows": [], "recent": recent });
        let mut screen = Screen::new(Arc::new(serde_json::from_value(snapshot).unwrap()));
        for (width, below) in [(80, 1), (WIDE, 0)] {
            let mut buffer = Buffer::empty(Rect::new(0, 0, width, 24));
            screen.draw(buffer.area, &mut buffer);
            let rows = buffer.content.chunks(width.into());
            let rows: Vec<String> = rows.map(|row| row.iter().map(|cell| cell.symbol()).collect()).collect();
            for name in ["one", "two"] {
                let request = rows.iter().position(|row| row.contains(&format!("/{name}.tar"))).unwrap();
                assert!(rows[request + below].contains(&format!("no-store, so {name} is not kept")), "{rows:#?}");
            }
        }
    }

    #[test]
    fn it_draws_at_any_size_and_passes_no_control_character_on() {
        let hostile = "\u{1b}]0;x\u{7}\u{9b}2J\u{202e}\n";
        let received = serde_json::json!({ "here": 1, "peer": 0, "agent": 0, "server": 0 });
        let flow = serde_json::json!({
            "pid": 7, "process": hostile, "server": "192.0.2.1:80", "url": hostile, "reason": hostile, "received": received,
            "sent": 0, "time": hostile, "duration_ms": 1, "method": hostile, "outcome": "hit", "complete": true,
        });
        let bytes = crate::metrics::Traffic::default();
        let live = serde_json::json!({ "flow": flow, "down": 1, "up": 1, "source": hostile });
        let snapshot =
            serde_json::json!({ "bytes": bytes, "rate": bytes, "open": 1, "flows": [live], "recent": [flow] });
        let mut screen = Screen::new(Arc::new(serde_json::from_value(snapshot).unwrap()));
        assert!(screen.as_text().contains(r"\u{1b}]0;x\u{7}\u{9b}2J\u{202e}\n"));
        screen.select(1);
        for (width, height) in [(0, 0), (1, 1), (20, 5), (80, 24), (200, 60)] {
            let mut buffer = Buffer::empty(Rect::new(0, 0, width, height));
            screen.draw(buffer.area, &mut buffer);
            assert!(
                buffer.content.iter().all(|cell| !cell.symbol().contains(|c: char| c.is_control() || c == '\u{202e}'))
            );
        }
    }
}
