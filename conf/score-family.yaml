# Two sisters in one invented family, by the three models that read family trees.
name: score-family
job: score
input:
  path: data/invented-sisters.csv
pedigrees:
  path: data/invented-family.csv
models: [tyrer-cuzick, brca-mendelian, claus]
horizons: [10, "age:80"]
output: results/
