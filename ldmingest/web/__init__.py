"""The HTTP side: metrics, health, the status page, the JSON API, the data and its pictures.

Begin with `server`, which lists the routes. All of them look at the daemon through `view`, and change nothing.
`status` makes the JSON from which the page in `static/` and `ldmingest status` are drawn; `radars` keeps up with each
radar for it, and `radar_health` judges them. `data` and `polling` serve files, which they find through `tree`
and show through `listing`. `quicklook` serves pictures: it asks the `picture` package.
"""
