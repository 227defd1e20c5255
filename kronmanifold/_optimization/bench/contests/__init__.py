"""What optimizers race on. Each kind of cost is one file behind `base.Contest`."""
