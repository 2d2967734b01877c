# The classifier, starting from built-in knowledge of the left against the right hand.
# It needs the channels' names. Give MOABB's evaluation return_epochs=True or, for moabb.benchmark,
# list the dataset's channels in their order below, as in ch_names: [C3, Cz, C4].
name: Weighted CSP + hands
paradigms:
  - LeftRightImagery

pipeline:
  - name: WeightedCSPClassifier
    from: wgtcsp
    parameters:
      donors: hands
