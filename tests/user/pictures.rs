//! `map` and `top`.

use serde_json::json;

use crate::support::*;

/// Keeps the server inside the lab.
const TMUX: &str = r#"tmux() { LC_ALL=C.UTF-8 command tmux -u -S socket "$@"; }"#;

#[test]
fn the_map_finds_files_by_any_of_their_paths() {
    let lab = Lab::mounted("", FAST);
    lab.sh("mkdir mnt/d; head -c 64K /dev/zero > mnt/d/small; head -c 65537 /dev/zero > mnt/large; ln -s d/small mnt/link");
    let all = lab.json("map mnt")["files"].clone();
    for (file, path, zone) in [
        (&all[0], "/d/small", "center"),
        (&all[1], "/large", "outer"),
    ] {
        assert!(
            file["path"] == path
                && file["extents"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .all(|extent| extent["zone"] == zone)
        );
    }
    let at = lab.json(&format!("locate mnt {}", all[0]["extents"][0]["lbn"]));
    assert!(
        (1000..1500).contains(&at["cylinder"].as_u64().unwrap())
            && (11..=15).contains(&at["row"].as_u64().unwrap())
    );
    for path in [
        "d/small",
        "/d/small",
        "mnt/d/small",
        "$PWD/mnt/d/../d/small",
        "d",
        "link",
    ] {
        assert_eq!(
            lab.json(&format!("map mnt {path}"))["files"],
            json!([all[0]]),
            "{path}"
        );
    }
    assert!(
        lab.sh("cd mnt/d; memsfs map . small")
            .ends_with(" /d/small")
    );
    lab.sh("memsfs unmount mnt");
    assert_eq!(
        (
            lab.json("map dev.img")["files"].clone(),
            lab.json("map dev.img link")["files"].clone()
        ),
        (all.clone(), json!([all[0]]))
    );
}

#[test]
fn names_stay_text_in_the_terminal_and_in_svg() {
    let lab = Lab::small();
    let text = lab.sh(r#"echo a > mnt/$'<b a="&\'">\e[31m\xff\n'; memsfs inject mnt crash --tips 3; memsfs map mnt --svg map.svg"#);
    assert!(
        text.ends_with(r#"/<b a="&'">\u{1b}[31m\xff\n"#) && !text.contains('\x1b'),
        "{text}"
    );
    assert!(
        text.lines().all(|line| line.chars().count() <= 80)
            && text.contains("X··")
            && text.contains("│   A    │")
    );
    assert!(
        lab.sh("xmllint --xpath 'string(/)' map.svg")
            .contains(r#"/<b a="&'">\u{1b}[31m\xff\n"#)
    );
}

#[test]
fn top_fits_80_by_24_and_shows_the_sled_at_work() {
    let lab = Lab::mounted(SMALL, "--rebuild manual");
    let screen = lab.sh(&format!("{TMUX}
        head -c 9M /dev/zero > mnt/a; memsfs inject mnt crash --random 2 > /dev/null
        tmux new -d -x 80 -y 24 'memsfs top mnt; echo $? > status'
        until tmux capture-pane -p > screen; grep -q '^│.*@' screen && grep -q '^[1-9][0-9]* requests/s' screen; do
            dd if=mnt/a of=/dev/null iflag=direct bs=4k count=100 status=none
        done
        tmux send-keys q; until test -s status; do sleep 0.05; done; grep -qx 0 status; cat screen"));
    for words in [
        "amber",
        "0% rebuilt",
        "depth",
        "mW",
        "X dead",
        "latency",
        "16+",
        "within 2%",
        "late ms: mean",
        "priority",
        "busiest",
        "q quits",
    ] {
        assert!(screen.contains(words), "{words}\n{screen}");
    }
    lab.fails("memsfs top mnt", 1, "needs a terminal");
}

#[test]
fn top_does_not_show_a_filesystem_without_its_root_as_empty() {
    let lab = Lab::mounted(SMALL, "--timing off --rebuild manual");
    lab.sh(&format!(
        "{TMUX}
        seq 9999 > mnt/a; memsfs inject mnt crash --random 3000 > /dev/null
        tmux new -d -x 80 -y 24 'memsfs top mnt; echo $? > status'
        until tmux capture-pane -p > screen; grep -q 'q quits' screen; do sleep 0.05; done
        tmux send-keys q; until test -s status; do sleep 0.05; done
        grep 'metadata is lost, so files are missing' screen"
    ));
}
