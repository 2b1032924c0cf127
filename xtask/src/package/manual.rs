//! Makes the config file's man page from its page in the docs, so that the two cannot differ.

const HEAD: &str =
    ".TH NEARWIRE.TOML 5 \"\" Nearwire \"Nearwire manual\"\n.SH NAME\nnearwire.toml \\- the config of Nearwire\n";
const TAIL: &str = ".SH SEE ALSO\n.BR nearwire (1)\n";

/// Code is bold, and a link is its text.
fn inline(markdown: &str) -> String {
    let mut text = markdown.replace('\\', "\\e").replace('-', "\\-").replace("**", "");
    while let Some((middle, end)) = text.find("](").and_then(|at| Some((at, at + text[at..].find(')')?))) {
        text.replace_range(middle..=end, "");
        text[..middle].rfind('[').map(|start| text.remove(start));
    }
    let parts = text.split('`').zip(["", "\\fB"].into_iter().chain(["\\fR", "\\fB"].into_iter().cycle()));
    format!("\\&{}", parts.map(|(part, font)| format!("{font}{part}")).collect::<String>())
}

pub fn page(markdown: &str) -> String {
    let mut lines = Vec::<String>::new();
    let mut is_code = false;
    for line in markdown.lines() {
        let row = line.strip_prefix("| ").and_then(|row| row.strip_suffix(" |")?.split_once(" | "));
        lines.push(match (line.split_once(' ').unwrap_or((line, "")), row) {
            _ if line.starts_with("```") => {
                is_code = !is_code;
                if is_code { ".RS\n.nf" } else { ".fi\n.RE" }.into()
            }
            _ if is_code => inline(line),
            (("#", _), _) => ".SH DESCRIPTION".into(),
            (("##", heading), _) => format!(".SH {}", heading.to_uppercase()),
            (("-", item), _) => format!(".IP \\(bu 2\n{}", inline(item)),
            (_, Some((key, meaning))) if key.starts_with('`') => format!(".TP\n{}\n{}", inline(key), inline(meaning)),
            _ if line.starts_with('|') => continue,
            _ if line.is_empty() => ".PP".into(),
            _ => inline(line.trim_start()),
        });
    }
    format!("{HEAD}{}\n{TAIL}", lines.join("\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_becomes_a_tagged_paragraph() {
        let page = page("| Key | Meaning |\n|---|---|\n| `a.b` | See [this](x.md#y), or `\"[::]\"`. |");
        assert_eq!(page, format!("{HEAD}.TP\n\\&\\fBa.b\\fR\n\\&See this, or \\fB\"[::]\"\\fR.\n{TAIL}"));
    }
}
