# The paper's experiment with strictly ordered labels. The folds are RAGS-⊤.
# Give --data.path MQ2008-agg --data.labels MQ2008-list.
data:
  unjudged: drop
model:
  listed: top
  orthant: upper
finetune:
  epochs: 0
evaluation:
  metrics: [spearman, kendall]
  monitor: spearman
  compare:
    RAGS-⊥: {method: closed_form, listed: bottom, orthant: lower}
    GeoMean: {method: geomean, orthant: upper}
    Borda: {method: borda}
