# Tangent-space features of the weighted filters' subspace, into logistic regression.
name: Weighted CSP + TS + LR
paradigms:
  - LeftRightImagery
  - MotorImagery

pipeline:
  - name: WeightedCSP
    from: wgtcsp
    parameters:
      transform_into: tangent_space

  - name: LogisticRegression
    from: sklearn.linear_model
    parameters:
      max_iter: 1000
