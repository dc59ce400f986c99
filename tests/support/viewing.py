"""What a reader does to a report's viewer in a browser, and sees there."""

PANE = "#viewer-pane-slice"


def settled(page):
    page.wait_for_selector("#viewer[aria-busy=false]")
    return page


def text(page, name):
    return settled(page).inner_text(f"#viewer-{name}")


def point(page, column, row, pane=PANE):
    """Where on the screen a pixel of a picture is."""
    where = """(canvas, [column, row]) => {
        const box = canvas.getBoundingClientRect();
        return [box.x + box.width * (column + 0.5) / canvas.width, box.y + box.height * (row + 0.5) / canvas.height];
    }"""
    return settled(page).eval_on_selector(f"{pane} canvas", where, [column, row])


def colour(page, column, row, pane=PANE):
    read = "(canvas, at) => [...canvas.getContext('2d').getImageData(...at, 1, 1).data].slice(0, 3)"
    return settled(page).eval_on_selector(f"{pane} canvas", read, [column, row])


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end)
    page.mouse.up()


def letters(page, pane=PANE):
    return " ".join(settled(page).locator(f"{pane} :is(.left, .right, .top, .bottom)").all_inner_texts())


def has_scrolled(page):
    """Waits for it, and goes back to the top."""
    wait = """async () => {
        for (let still = 0, last = 0, tries = 0; tries < 600 && !(still > 3 && last); tries++) {
            await new Promise(requestAnimationFrame);
            [still, last] = [scrollY === last ? still + 1 : 0, scrollY];
        }
        return [scrollY, scrollTo(0, 0)][0] > 0;
    }"""
    return page.evaluate(wait)
