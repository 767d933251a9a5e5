from crjax.checks.splitting import make_objective as make_objective
