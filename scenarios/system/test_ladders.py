"""The index and the ladders of the HTML report, in Chromium."""

import re

import pytest
from browser import Page

LAB = """
aaa.home.user = [{ name = "bob@example.net", methods = ["md5", "peap"], password = "builder" }]
nas.edge.pana.retransmit = "100ms"
pac.bob = { identity = "bob@example.net", method = "METHOD", password = "builder", pana.retransmit = "100ms" }
"""
LOGIN = '[[step]]\nauthenticate = "bob"\nexpect.result = "{}"\n'

# Finds the words that the browser has broken across lines, and the arrows that do not end under a heading.
LAYOUT = """(() => {
    const broken = [], astray = [];
    for (const element of document.querySelectorAll('.arrow, .heads span, .step span')) {
        const texts = document.createTreeWalker(element, NodeFilter.SHOW_TEXT);
        while (texts.nextNode()) {
            for (const word of texts.currentNode.data.matchAll(/[A-Za-z]{2,12}/g)) {
                const range = new Range();
                range.setStart(texts.currentNode, word.index);
                range.setEnd(texts.currentNode, word.index + word[0].length);
                const lines = new Set([...range.getClientRects()].map(box => Math.round(box.top)));
                if (lines.size > 1 && !/[@.=]/.test(texts.currentNode.data)) broken.push(word[0]);
            }
        }
    }
    const heads = [...document.querySelectorAll('.heads span')].map(head => head.getBoundingClientRect());
    for (const arrow of document.querySelectorAll('.arrow')) {
        const box = arrow.getBoundingClientRect();
        const isUnderHead = x => heads.some(head => Math.abs(head.x + head.width / 2 - x) < 2);
        if (!isUnderHead(box.left) || !isUnderHead(box.right)) astray.push(arrow.innerText);
    }
    const page = document.documentElement;
    return {broken, astray, columns: heads.length, overflow: page.scrollWidth - page.clientWidth};
})()"""


def report(lab, steps, status=0, method="md5"):
    lab.write("case.toml", LAB.replace("METHOD", method) + steps)
    lab.run("panalab", "run", "case.toml", "--report", "report", status=status)
    return Page(lab, lab.folder / "report/index.html")


def is_in_view(page, selector):
    """Whether the browser shows the element's top left corner, with nothing over it."""
    return page.evaluate(f"""(e => {{
        const box = e.getBoundingClientRect();
        return e.contains(document.elementFromPoint(box.left + 2, box.top + 2));
    }})({selector})""")


def test_a_long_ladder_keeps_its_lost_message_names_its_gaps_and_links_the_failed_step(lab):
    lost = '[[fault]]\nmessage = "PNR"\nnth = 120\ndrop = true\n'
    pings = '[[step]]\nping = "bob"\nrepeat = 240\n[[step]]\nreauthenticate = "bob"\nexpect.result = "rejected"\n'
    page = report(lab, lost + LOGIN.format("success") + pings, 1)
    assert [text.split()[0] for text in page.texts(".arrow.lost")] == ["PNR"]
    gaps = page.texts(".gap")
    assert len(gaps) == 2 and all(re.search(r"\d+ rows.*from [\d.]+ ms to [\d.]+ ms", gap) for gap in gaps), gaps
    [failed] = page.texts(".step.failure")
    assert "re-authenticate bob" in failed
    page.resize(1200)
    assert not is_in_view(page, "document.querySelector('.step.failure')")
    page.click("a", "Go to the failed step")
    assert is_in_view(page, "document.querySelector('.step.failure')")


def test_held_and_altered_messages_are_drawn_as_the_legend_says(lab):
    steps = """[[fault]]
        message = "DEA 2001"
        set = { Authorization-Lifetime = 77 }
        [[step]]
        authenticate = "bob"
        expect.result = "success"
        [[step]]
        fault = { link = "edge/home", partition = true }
        [[step]]
        logout = "bob"
        [[step]]
        sleep = "200ms"
        [[step]]
        heal = true
        wait.home = "released"
    """
    page = report(lab, steps)
    assert [text.split()[0] for text in page.texts(".arrow.held")] == ["STR"] and not page.texts(".arrow.lost")
    [altered] = page.texts(".arrow.altered")
    assert "Authorization-Lifetime" in altered and "3600" in altered and "77" in altered
    assert page.texts(".fields mark.altered") == ["altered, was 3600"]
    style = "(s => s.borderBottomStyle + s.borderBottomColor)(getComputedStyle(document.querySelector('{}')))"
    keys = {kind: page.evaluate(style.format(f".legend .{kind}")) for kind in ("held", "altered", "lost")}
    assert len(set(keys.values())) == 3
    assert all(page.evaluate(style.format(f".arrow.{kind}")) == keys[kind] for kind in ("held", "altered"))


def test_a_tunnel_is_opened_and_its_password_stays_hidden(lab):
    page = report(lab, LOGIN.format("success"), method="peap")
    assert any("MS-CHAPv2" in text for text in page.texts(".arrow"))
    assert "builder" not in (lab.folder / "report/index.html").read_text()


@pytest.mark.parametrize(("width", "clients"), [(375, 1), (640, 8), (1200, 8)])
def test_words_stay_whole_and_headings_stay_over_their_lines(lab, width, clients):
    names = [f"client{number}" for number in range(1, clients)]
    nodes = "".join(f'pac.{name} = {{ identity = "bob@example.net", password = "builder" }}\n' for name in names)
    page = report(lab, f'{nodes}[[step]]\nauthenticate = {["bob", *names]}\nexpect.result = "success"')
    page.resize(width)
    for scroll in (0, 300):
        page.evaluate(f"document.querySelector('.frame').scrollLeft = {scroll}")
        assert page.evaluate(LAYOUT) == {"broken": [], "astray": [], "columns": clients + 2, "overflow": 0}


@pytest.mark.parametrize("width", [375, 1200])
def test_the_headings_never_cover_the_keyboard_focus(lab, width):
    page = report(lab, LOGIN.format("success"), method="peap")
    page.resize(width, 400)
    page.evaluate("[...document.querySelectorAll('.message summary')].at(-1).focus()")
    for _ in page.texts(".message")[1:]:
        page.call("Input.dispatchKeyEvent", type="rawKeyDown", key="Tab", windowsVirtualKeyCode=9, modifiers=8)
        top, heads = page.evaluate("""[document.activeElement.getBoundingClientRect().top,
            document.querySelector('.heads').getBoundingClientRect().bottom]""")
        assert page.evaluate("document.activeElement.matches('.message summary')") and top >= max(heads, 0) - 1


def test_a_large_index_is_small_dated_and_by_topic_and_its_links_outlast_a_new_scenario(lab):
    def run():
        lab.run("panalab", "run", "all", "--report", "report")
        index = (lab.folder / "report/index.html").read_text()
        return index, {
            link: (lab.folder / "report" / link).read_text() for link in re.findall(r"href=(ladders/[^>]+)", index)
        }

    for topic in ("first", "second"):
        (lab.folder / "all" / topic).mkdir(parents=True)
        text = f'title = "{topic} ${{n}}"\nmatrix.n = {list(range(7))}' + LAB.replace("METHOD", "peap")
        lab.write(f"all/{topic}/login.toml", text + LOGIN.format("success"))
    index, before = run()
    assert len(before) == 14 and len(index) < 20_000 and "class=ladder" not in index
    lab.write("all/first/added.toml", LAB.replace("METHOD", "md5") + LOGIN.format("success"))
    own = lab.write("report/ladders/own.html", "of the user")
    _, after = run()
    titles = [
        {link: re.search("<title>(.*)</title>", text)[1] for link, text in pages.items()} for pages in (before, after)
    ]
    assert len(after) == 15 and titles[0].items() < titles[1].items() and (lab.folder / own).exists()
    page = Page(lab, lab.folder / "report/index.html")
    assert [heading.split("/")[-1] for heading in page.texts("h2")] == ["first", "second"]
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT.*", page.texts(".total time")[0])


def test_explain_draws_each_login_and_marks_the_evidence(lab):
    lab.serve("aaa", "--capture", "wire")
    nas = lab.serve("nas").wait('"peer-up"')
    lab.login()
    lab.login("-U", "<b>alice</b>@example.net", status=1)
    nas.stop()
    lab.processes[0].stop()
    lab.run("panalab", "explain", "wire", "--report", "report")
    page = Page(lab, lab.folder / "report/index.html")
    rejected, accepted = page.texts("section h2")
    assert "<b>alice</b>@example.net" in rejected and "alice@example.net" in accepted
    assert any(text.startswith("DEA 4001") for text in page.texts(".arrow.evidence"))
