"""HTML reports."""

from models import mass

import transcribe as tr


def test_names_stay_text_in_a_report(tmp_path):
    p = tr.Problem(14, "<b>$x", time_unit="days")
    x = p.state("<script>", initial=p.parameter("<i>", 0))
    u = p.control("=1+1", grid=tr.PiecewiseConstant(every=7))
    p.dynamics({x: u})
    p.subject_to(x <= 1, name="<u>", unit="<s>")
    p.minimize(p.integral((u - p.t) ** 2))
    tr.solve(p).report(tmp_path / "r.html", start="2021-02-25")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert not any(
        tag in page for tag in ("<b>", "<script>", "<i>", "<u>", "<s>", "http:", "https:")
    )
    assert all(text in page for text in ("&lt;b&gt;$x", "2021-03-04", "data:image/png"))
    assert [each.name for each in tmp_path.iterdir()] == ["r.html"]


def test_a_reports_files_stay_in_its_folder(tmp_path):
    page, frame = tr.Report("title"), tr.solve(mass()).certificate.to_frame()
    for name in ("../a", "A", "/"):
        page.table(name, "", frame)
    files = page.write(tmp_path / "out" / "r.html", beside=True)
    assert [str(each.relative_to(tmp_path / "out")) for each in files] == [
        "r.html",
        "a.csv",
        "A-2.csv",
        "table.csv",
    ]


def test_a_limit_is_drawn_only_where_it_applies(tmp_path):
    p = tr.Problem(10)
    x = p.state("x", initial=0)
    p.dynamics(x=p.parameter("k", 1))
    p.subject_to(x <= 9, name="cap", during=[(1, 2), (8, None)])
    p.subject_to(p.at(5, x) >= 4, name="goal")
    tr.simulate(p).save(tmp_path / "run.trs")
    for figure in (tr.load(tmp_path / "run.trs").plot(), tr.score(p, {}, [{"k": 1}]).plot()):
        lines = [line for axes in figure.axes for line in axes.lines if line.get_label() == "limit"]
        times = [[time for time in line.get_xdata() if time == time] for line in lines]
        assert times == [[1, 2, 8, 10], [5, 5]]
