"""The operator's console: pages that show a site, and change nothing.

Theory of operation

It is a process of its own beside the site's folder, and reads what the commands read: the store,
the failure log, and what `vsmgw status` says. So it works while any service is down.

- server.py has the table of routes. access.py lets only an operator's login through.
- A page (pages/) is a blocking function from a request's parameters to a template's values. It runs
  in a thread, and gets its data from sources.py, which keeps what is costly for a few seconds.
- Pages are plain HTML with SVG charts. There is no script, and the policy in rendering.py forbids
  any. The templates escape every value.
"""
